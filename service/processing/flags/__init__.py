"""The quality flags that compare neighbouring frames: motion, and RFI."""
