"""The event schedulers: ways to find the next event of an event model, behind one interface."""
