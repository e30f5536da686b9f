"""What was observed, as one table whose rows are matched to an emulator's cells."""
