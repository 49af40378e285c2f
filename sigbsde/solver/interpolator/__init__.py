"""The interpolator: a second network, which gives values between the nodes."""
