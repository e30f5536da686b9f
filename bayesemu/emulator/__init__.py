"""The model contract, the fitted emulator, and all that every model gets from them."""
