//! The other plans that a costly statement could have, and which of them a run's counts speak for.

use serde::{Deserialize, Serialize};

use crate::plan::cost::{EXECUTOR_ROW, FETCHED_ROW};
use crate::plan::runaway::{Kind, MISTAKE, NodeRun, Progress};

/// A kind of node is worth doing without if it has done this share of the work.
const LEAST_SHARE: f64 = 0.15;
/// A sort is waste if a LIMIT keeps less than one in so many of its rows.
const DISCARDED: f64 = 100.0;
/// What the planner charges for a row that an index finds on a page of its own.
const RANDOM_ROW: f64 = 4.0;

/// What a plan can be made to do without.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Method {
    NestedLoop,
    HashJoin,
    MergeJoin,
    SeqScan,
    IndexScan,
    BitmapScan,
    Sort,
    Workers,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Candidate {
    /// The plan that it would get if none were kept.
    Usual,
    /// The same under `statkeeper.planner = off`.
    Server,
    /// One from its history.
    Earlier,
    /// One for each run's values, in place of a generic plan.
    Custom,
    /// The same plan without JIT.
    Uncompiled,
    /// A cursor's plan for all its rows.
    AllRows,
    /// One for the rows that a run has met.
    Observed,
    /// The kept plan with this id, on other values than it has won with.
    Again(u16),
    Without(Method),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Proposal {
    pub candidate: Candidate,
    /// Whether the run has shown a fault that this may mend.
    pub has_cause: bool,
}

impl Method {
    const ALL: [Self; 8] = [
        Self::NestedLoop,
        Self::HashJoin,
        Self::MergeJoin,
        Self::SeqScan,
        Self::IndexScan,
        Self::BitmapScan,
        Self::Sort,
        Self::Workers,
    ];

    pub fn name(self) -> &'static str {
        [
            "nested loops",
            "hash joins",
            "merge joins",
            "sequential scans",
            "index scans",
            "bitmap scans",
            "sorts",
            "parallel workers",
        ][self as usize]
    }
}

impl Candidate {
    /// Its place in a set. [`Self::Again`] has none, since it is for other values each time.
    pub(super) fn bit(self) -> u16 {
        match self {
            Self::Usual => 1,
            Self::Server => 2,
            Self::Earlier => 4,
            Self::Custom => 8,
            Self::Uncompiled => 16,
            Self::AllRows => 32,
            Self::Observed => 64,
            Self::Again(_) => 0,
            Self::Without(method) => 128 << method as u16,
        }
    }

    /// Whether it undoes a change of plan.
    pub fn is_way_back(self) -> bool {
        matches!(self, Self::Usual | Self::Server | Self::Earlier)
    }

    /// Whether it is a plan that the planner would not have made by itself.
    pub fn is_variation(self) -> bool {
        matches!(self, Self::Observed | Self::Without(_))
    }

    /// Whether it goes together with any other.
    pub fn is_modifier(self) -> bool {
        matches!(self, Self::Custom | Self::Uncompiled)
    }
}

fn is_sequential(node: &NodeRun) -> bool {
    node.walk.is_some_and(|walk| walk.index.is_none() && !walk.is_bitmap)
}

/// What a node has done by itself, in the planner's units.
fn own_work(node: &NodeRun) -> f64 {
    let rows = match node.walk {
        // The planner knows what it costs to read a whole table, and the rows that a filter drops are not counted.
        Some(_) if is_sequential(node) => node.total_cost * node.ends,
        Some(_) => FETCHED_ROW * (node.rows / 4.0 + node.ends),
        None => 0.0,
    };
    rows + EXECUTOR_ROW * node.steps
}

/// The likeliest first. `has_overrun` says that the run took far longer than its estimate.
pub fn proposals(progress: &Progress, has_overrun: bool) -> Vec<Proposal> {
    let nodes = progress.nodes();
    let mut beneath: Vec<f64> = nodes.iter().map(own_work).collect();
    for (at, node) in nodes.iter().enumerate().rev() {
        node.parent.inspect(|parent| beneath[*parent] += beneath[at]);
    }
    let (mut work, mut discards) = ([0.0; Method::ALL.len()], false);
    for (at, node) in nodes.iter().enumerate() {
        let mut add = |method: Method, more: f64| work[method as usize] += more;
        match node.walk.filter(|_| !node.is_parameterized) {
            Some(walk) if walk.is_bitmap => add(Method::BitmapScan, own_work(node)),
            Some(walk) if walk.index.is_some() => add(Method::IndexScan, own_work(node)),
            Some(_) => add(Method::SeqScan, own_work(node)),
            None => {}
        }
        let Some(parent) = node.parent.map(|parent| &nodes[parent]) else { continue };
        let input = 2.0 * EXECUTOR_ROW * node.rows;
        match parent.kind {
            Kind::NestedLoop if node.is_inner => add(Method::NestedLoop, beneath[at]),
            Kind::HashJoin => add(Method::HashJoin, input),
            Kind::MergeJoin => add(Method::MergeJoin, beneath[at]),
            // An index may give a LIMIT its rows in order, unless they have to be grouped first.
            Kind::Buffer if parent.is_sort && node.kind != Kind::Other && is_discarded(nodes, node) => {
                add(Method::Sort, 2.0 * beneath[at]);
                discards = true;
            }
            Kind::Buffer if parent.is_sort => add(Method::Sort, 2.0 * input),
            Kind::Gather(_) => add(Method::Workers, LEAST_SHARE * beneath[at]),
            _ => {}
        }
    }
    let (all, worst) = (nodes.iter().map(own_work).sum::<f64>(), progress.worst_factor());
    // The leader may have had a small part of a scan that it shares with workers.
    let is_far_below =
        |node: &NodeRun| node.is_shared && node.ends > 0.0 && node.estimate >= MISTAKE * MISTAKE * node.rows.max(1.0);
    let has_cause = has_overrun || worst >= MISTAKE || nodes.iter().any(is_far_below);
    // Most of the time has gone into reading a table for a few rows, which an index that is overrated might find.
    let is_sparse =
        |node: &NodeRun| is_sequential(node) && own_work(node) >= (all / 2.0).max(MISTAKE * RANDOM_ROW * node.rows);
    let has_sparse_scan = nodes.iter().any(is_sparse);
    let mut methods =
        Vec::from_iter(Method::ALL.into_iter().filter(|it| work[*it as usize] >= LEAST_SHARE * all / 2.0));
    methods.retain(|it| *it == Method::Workers || work[*it as usize] >= LEAST_SHARE * all);
    methods.sort_by(|a, b| work[*b as usize].total_cmp(&work[*a as usize]));
    let without = |method| Proposal {
        candidate: Candidate::Without(method),
        has_cause: has_cause || discards && method == Method::Sort || has_sparse_scan && method == Method::SeqScan,
    };
    let observed = (worst > 1.0).then_some(Proposal { candidate: Candidate::Observed, has_cause });
    observed.into_iter().chain(methods.into_iter().map(without)).collect()
}

/// Whether a LIMIT keeps next to nothing of the rows that this node gives to a sort.
fn is_discarded(nodes: &[NodeRun], input: &NodeRun) -> bool {
    let above = std::iter::successors(input.parent, |at| nodes[*at].parent).map(|at| &nodes[at]);
    let wanted = above.take_while(|it| it.kind != Kind::Other).find_map(|it| it.wanted);
    wanted.is_some_and(|wanted| input.rows > DISCARDED * wanted)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::NodeKey;
    use crate::plan::observed::Walk;

    fn scan(parent: usize, index: Option<u32>, estimate: f64, rows: f64) -> NodeRun {
        let (relation, parent) = (NodeKey(index.unwrap_or(1)), Some(parent));
        let (key, walk) = (Some(relation), Some(Walk { relation, index, is_bitmap: false }));
        let (ends, steps, total_cost) = (1.0, rows, 100.0);
        NodeRun { parent, kind: Kind::Scan, key, walk, estimate, rows, ends, steps, total_cost, ..NodeRun::default() }
    }

    fn listed(nodes: Vec<NodeRun>) -> Vec<(Candidate, bool)> {
        proposals(&Progress::new(nodes), false).iter().map(|it| (it.candidate, it.has_cause)).collect()
    }

    #[test]
    fn the_node_where_the_time_went_comes_first_and_only_a_mistake_is_a_cause() {
        let join = |estimate| {
            let inner = NodeRun { is_inner: true, is_parameterized: true, ends: 9e3, ..scan(0, Some(2), 1.0, 9e3) };
            listed(vec![NodeRun { kind: Kind::NestedLoop, ..NodeRun::default() }, scan(0, None, estimate, 9e3), inner])
        };
        let loops = Candidate::Without(Method::NestedLoop);
        assert_eq!(join(9e3), [(loops, false)]);
        assert_eq!(join(9.0), [(Candidate::Observed, true), (loops, true)]);
    }

    #[test]
    fn a_table_that_is_read_for_a_few_rows_is_a_cause_although_they_were_foreseen() {
        let read = |rows| listed(vec![NodeRun::default(), scan(0, None, rows, rows)]);
        assert_eq!([2.0, 50.0].map(read), [true, false].map(|it| [(Candidate::Without(Method::SeqScan), it)]));
    }

    #[test]
    fn a_sort_is_a_cause_if_a_limit_drops_nearly_all_its_rows() {
        let sorted = |wanted| {
            let sort = NodeRun { kind: Kind::Buffer, is_sort: true, wanted: Some(wanted), ..NodeRun::default() };
            listed(vec![sort, scan(0, Some(2), 5e4, 5e4)]).contains(&(Candidate::Without(Method::Sort), true))
        };
        assert_eq!([10.0, 1e4].map(sorted), [true, false]);
    }
}
