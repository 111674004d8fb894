"""One member's program: steppers, step control, guards, events and tangent vectors."""
