//! PostgreSQL's regression and isolation suites, as a check that the extension changes nothing but plans.

pub mod compare;
mod excuses;
mod statement;
pub mod suite;
#[cfg(test)]
mod tests;
pub mod transcript;
