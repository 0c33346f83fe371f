"""The Gaussian likelihood of a state space, from the Kalman filter."""
