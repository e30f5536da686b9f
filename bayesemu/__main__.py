from bayesemu.cli import main

main()
