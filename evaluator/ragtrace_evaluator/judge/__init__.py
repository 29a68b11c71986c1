"""Judge answers claim by claim. One interface, several back ends."""
