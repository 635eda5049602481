//! One channel's ordering logic, as a state machine.
