//! What a run has shown, in a form that another planning of the statement can use.

use std::collections::BTreeSet;

use super::NodeKey;

const MOST_COUNTS: usize = 16;
const MOST_WALKS: usize = 4;

/// Names a scan, a join or a subquery by the tables, functions and CTEs that it reads, at any depth.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RelationKey(u32);

impl RelationKey {
    /// A subquery reads the same relations as the join inside it, but may group or limit its rows.
    pub fn new(leaves: &BTreeSet<u32>, is_subquery: bool) -> Self {
        let sum = NodeKey::of_join(leaves.iter().copied().map(NodeKey)).0;
        Self(if is_subquery { !sum } else { sum })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RowCount {
    pub relation: RelationKey,
    pub rows: f32,
    /// If not, the relation was still being read, and the planner's own figure stands if that is larger.
    pub is_exact: bool,
}

/// A way of reading a table that a plan relied on to find its first rows early.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Walk {
    pub relation: NodeKey,
    pub index: Option<u32>,
    pub is_bitmap: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Observed {
    counts: [Option<RowCount>; MOST_COUNTS],
    /// Those that did not find their rows early.
    walks: [Option<Walk>; MOST_WALKS],
}

impl Observed {
    /// An exact count replaces a lower bound, and of two bounds the larger stays. What finds no room is dropped.
    pub fn add_count(&mut self, new: RowCount) {
        match self.counts.iter_mut().find(|place| place.is_none_or(|old| old.relation == new.relation)) {
            Some(Some(old)) if old.rows >= new.rows && (old.is_exact || !new.is_exact) => {}
            Some(place) => *place = Some(new),
            None => {}
        }
    }

    pub fn add_walk(&mut self, new: Walk) {
        self.walks
            .iter_mut()
            .find(|place| place.is_none_or(|old| old == new))
            .into_iter()
            .for_each(|it| *it = Some(new));
    }

    /// The rows of a relation of which the planner expects `planned`, if they are known to differ.
    pub fn rows(&self, relation: RelationKey, planned: f64) -> Option<f64> {
        let count = self.counts.iter().flatten().find(|count| count.relation == relation)?;
        Some(f64::from(count.rows)).filter(|rows| count.is_exact || *rows > planned)
    }

    pub fn has_counts(&self) -> bool {
        self.counts[0].is_some()
    }

    pub fn has_walks(&self) -> bool {
        self.walks[0].is_some()
    }

    pub fn walks(&self) -> impl Iterator<Item = Walk> {
        self.walks.into_iter().flatten()
    }

    pub fn without_counts(self) -> Self {
        Self { counts: Default::default(), ..self }
    }

    pub fn without_walks(self) -> Self {
        Self { walks: Default::default(), ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bound_only_raises_an_estimate_and_gives_way_to_an_exact_count() {
        let (relation, mut observed) = (RelationKey::new(&BTreeSet::from([3, 5]), false), Observed::default());
        let mut add = |rows, is_exact| {
            observed.add_count(RowCount { relation, rows, is_exact });
            [10.0, 1000.0].map(|planned| observed.rows(relation, planned))
        };
        assert_eq!(add(400.0, false), [Some(400.0), None]);
        assert_eq!(add(100.0, false), [Some(400.0), None]);
        assert_eq!(add(150.0, true), [Some(150.0); 2]);
        assert_eq!(add(120.0, false), [Some(150.0); 2]);
        assert_eq!(observed.rows(RelationKey::new(&BTreeSet::from([3, 5]), true), 1.0), None);
    }
}
