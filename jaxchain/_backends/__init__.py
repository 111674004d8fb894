"""The contract for a member's program, and the back ends that compile and run one."""
