//! The fib.
