//! The kinds of job that are scheduled.

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Task {
    #[default]
    Full,
    /// The cheapest of the partial kinds that cover the changes.
    Partial,
    Repair,
    Index,
}

impl Task {
    pub const ALL: [Self; 4] = [Self::Full, Self::Partial, Self::Repair, Self::Index];

    pub fn name(self) -> &'static str {
        match self {
            Self::Full => "full",
            Self::Partial => "partial",
            Self::Repair => "range",
            Self::Index => "index",
        }
    }
}
