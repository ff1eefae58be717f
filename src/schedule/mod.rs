//! What is due, and in which order. The policy is pure, and takes times as seconds on any one clock.

pub mod window;
