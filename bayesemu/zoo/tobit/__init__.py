"""How `NuggetGP(censored=True)` is fitted: a Tobit model, with a jump if the runs show one."""
