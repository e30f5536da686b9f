"""Uses of emulators that need only what every emulator offers."""
