"""From arguments to a cost, a preconditioner and a stepper."""
