//! Reading a table's data into statistics. Manual calls and automatic jobs share everything here.

pub mod btree;
mod expressions;
mod form;
pub mod full;
pub mod index;
mod pages;
pub mod partial;
mod reservoir;
mod shape;

/// A job's kind, as `jobs` shows it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Kind {
    #[default]
    Full,
    Extremes,
    Range,
    Appended,
    Index,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Full => "full",
            Self::Extremes => "extremes",
            Self::Range => "range",
            Self::Appended => "appended",
            Self::Index => "index",
        }
    }
}

/// What a job did, for its row of `jobs`.
#[derive(Clone, Debug)]
pub struct Outcome {
    pub kind: Kind,
    pub columns: Vec<String>,
    pub pages_read: u64,
}
