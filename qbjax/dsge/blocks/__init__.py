"""Models in which Jacobians between whole paths replace some equations."""
