"""The command line. Commands import the library when they run, so start-up stays quick."""
