//! What came of a misestimate.

use serde::{Deserialize, Serialize};

/// The view `misestimates` words each of them.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Verdict {
    Pending,
    Repaired,
    /// The data does not show what the query saw.
    Unconfirmed,
    /// No row holds the value. Statistics list only values that exist, so the planner cannot be told.
    Absent,
    /// The misestimate comes back however fresh the statistics are.
    Persistent,
    /// Extended statistics would help.
    Correlated,
    /// Correlated, in a way that extended statistics do not describe.
    Entangled,
    /// The count is right, but a LIMIT finds its rows late.
    Uneven,
    Opaque,
    Generic,
    Locked,
    Unanalyzed,
}

impl Verdict {
    /// As it is stored.
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub fn parse(name: &str) -> Option<Self> {
        use Verdict::*;
        let all = [
            Pending,
            Repaired,
            Unconfirmed,
            Absent,
            Persistent,
            Correlated,
            Entangled,
            Uneven,
            Opaque,
            Generic,
            Locked,
            Unanalyzed,
        ];
        all.into_iter().find(|verdict| verdict.name() == name)
    }

    /// Whether fresh statistics of single columns do not cure the misestimate.
    pub fn is_given_up(self) -> bool {
        use Verdict::*;
        matches!(self, Persistent | Correlated | Entangled | Uneven | Opaque | Generic)
    }
}
