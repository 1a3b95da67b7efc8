"""Finding echoes along range, and the delays between elements. Several stages use these tools."""
