//! Reads from the counts of a running plan whether it has run away, and why. Work is in the units of [`super::cost`].
//!
//! Two things count as evidence: a nested loop that has met far more rows than it was planned for, and a fast-start
//! plan that does not find its rows. A plan that is slow for any other reason is left alone.

use std::collections::BTreeSet;

use super::NodeKey;
use super::observed::{RelationKey, RowCount, Walk};

/// The factor over its estimate from which a nested loop's input or output is a mistake.
const MISTAKE: f64 = 8.0;
/// Starting a loop's inner side, which mostly descends an index, takes about as long as this many steps.
const STEPS_PER_LOOP: f64 = 30.0;
/// The mistaken loops must have taken this many steps, and this share of all.
const LEAST_STEPS: f64 = 4000.0;
const LEAST_SHARE: f64 = 0.125;
/// A relation that is still being read is taken for this many times its rows so far.
const UNSEEN: f64 = 4.0;
/// A count within this factor of its estimate teaches nothing.
const NOISE: f64 = 2.0;
/// A fast-start plan that cannot cost more than this is left alone.
pub const LEAST_STAKE: f64 = 500.0;
/// It may take this many times what the planner expects of it, and in any case this much work.
const SLACK: f64 = 4.0;
const LEAST_WALK: f64 = 60.0;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Kind {
    /// Of a table, a function, a CTE or a list of values.
    Scan,
    NestedLoop,
    HashJoin,
    MergeJoin,
    Append,
    /// Reads its input once, however often it is read itself: Sort, Hash, Materialize.
    Buffer,
    /// Returns the rows of its input.
    Passage,
    /// With its processes.
    Gather(u16),
    /// Changes the number of rows: grouping, LIMIT, a subquery's filter.
    #[default]
    Other,
}

/// A plan node and what it has done so far, in all its loops. Parents come before their children.
#[derive(Clone, Copy, Debug, Default)]
pub struct NodeRun {
    pub parent: Option<usize>,
    pub is_inner: bool,
    pub kind: Kind,
    pub key: Option<NodeKey>,
    /// These two are set for the scan of a table.
    pub table: Option<u32>,
    pub walk: Option<Walk>,
    /// Its rows depend on another node's present row.
    pub is_parameterized: bool,
    /// Several processes share it.
    pub is_shared: bool,
    /// The rows after which LIMIT or EXISTS stops it.
    pub wanted: Option<f64>,
    pub estimate: f64,
    pub startup_cost: f64,
    pub total_cost: f64,
    pub rows: f64,
    /// How often it has reached its end.
    pub ends: f64,
    /// Its calls, and the rows on which its filter was tried.
    pub steps: f64,
    /// The steps of the whole plan when it returned its last row.
    pub last_row_at: f64,
}

/// The node that was misjudged most.
#[derive(Clone, Copy, Debug, Default)]
pub struct Culprit {
    pub kind: Kind,
    pub table: Option<u32>,
    /// If so, the rows are those that it should have found by now, and those that it has.
    pub is_walk: bool,
    pub estimate: f64,
    pub rows: f64,
}

pub struct Evidence {
    pub culprit: Culprit,
    /// Those of a fast-start plan that has failed, the longest first.
    pub walks: Vec<Walk>,
    /// The work that such a plan has yet to do. None if loops are to blame.
    pub remaining: Option<f64>,
}

/// What follows for a node from those above and beneath it.
#[derive(Clone, Default)]
struct Context {
    leaves: BTreeSet<u32>,
    /// With those of all nodes beneath it.
    steps: f64,
    /// Outer and inner.
    sides: [Option<usize>; 2],
    /// It returns only this process's share of its rows.
    is_partial: bool,
    processes: f64,
    /// At most so often has it been started. None if that is unknown.
    loops: Option<f64>,
    /// It is one partition of a relation, or beneath one.
    is_part: bool,
    /// Its rows reach a join as they are.
    feeds_join: bool,
    has_parts: bool,
}

pub struct Progress {
    nodes: Vec<NodeRun>,
    contexts: Vec<Context>,
    steps: f64,
}

impl Kind {
    fn is_join(self) -> bool {
        matches!(self, Self::NestedLoop | Self::HashJoin | Self::MergeJoin)
    }
}

impl Progress {
    pub fn new(nodes: Vec<NodeRun>) -> Self {
        let mut all = vec![Context::default(); nodes.len()];
        for (at, node) in nodes.iter().enumerate().rev() {
            let (before, own) = all.split_at_mut(at);
            let own = &mut own[0];
            own.leaves.extend(node.key.filter(|_| node.kind == Kind::Scan).map(|key| key.0));
            own.steps += node.steps;
            own.is_partial = (own.is_partial || node.is_shared) && !matches!(node.kind, Kind::Gather(_));
            if let Some(parent) = node.parent.map(|parent| &mut before[parent]) {
                parent.leaves.extend(&own.leaves);
                parent.steps += own.steps;
                parent.sides[usize::from(node.is_inner)] = Some(at);
                parent.is_partial |= own.is_partial && !node.is_inner;
            }
        }
        for (at, node) in nodes.iter().enumerate() {
            let Some(above) = node.parent else {
                (all[at].processes, all[at].loops) = (1.0, (!node.is_parameterized).then_some(1.0));
                continue;
            };
            let (parent, outer) = (&nodes[above], all[above].sides[0].map(|outer| &nodes[outer]));
            let is_partition = parent.kind == Kind::Append && all[at].leaves == all[above].leaves;
            let passes_on = matches!(parent.kind, Kind::Buffer | Kind::Passage | Kind::Gather(_));
            all[above].has_parts |= is_partition;
            all[at].is_part = all[above].is_part || is_partition;
            all[at].feeds_join = parent.kind.is_join() || passes_on && all[above].feeds_join;
            all[at].processes = if let Kind::Gather(all) = parent.kind { all.into() } else { all[above].processes };
            all[at].loops = match parent.kind {
                // The rows of a shared hash join go uncounted.
                Kind::NestedLoop if node.is_inner => outer.map(|outer| outer.rows).filter(|rows| *rows > 0.0),
                Kind::Buffer if !parent.is_parameterized => Some(node.ends.max(1.0)),
                // Its marks make it return rows again.
                Kind::MergeJoin if node.is_inner => None,
                _ => all[above].loops,
            };
        }
        Self { steps: nodes.iter().map(|node| node.steps).sum(), nodes, contexts: all }
    }

    /// At least so many, in one loop and one process.
    fn rows_of(&self, at: usize) -> Option<f64> {
        Some(self.nodes[at].rows / self.contexts[at].loops?.max(self.nodes[at].ends))
    }

    /// Each relation whose rows differ from the estimate, with the factor and its node. The worst comes first.
    fn misjudged(&self) -> Vec<(f64, usize, RowCount)> {
        let judge = |(at, (node, context)): (usize, (&NodeRun, &Context))| {
            let is_subquery = match node.kind {
                _ if node.is_parameterized || context.is_part || context.leaves.is_empty() => return None,
                Kind::Scan | Kind::NestedLoop | Kind::HashJoin | Kind::MergeJoin => false,
                Kind::Append => !context.has_parts,
                Kind::Other if context.feeds_join => true,
                _ => return None,
            };
            let (seen, loops) = (self.rows_of(at)?, context.loops?);
            let has_ended = node.ends >= (loops - 1.0).max(1.0);
            let is_exact = has_ended && !context.is_partial;
            let factor = seen.max(1.0) / node.estimate.max(1.0);
            let factor = if is_exact { factor.max(1.0 / factor) } else { factor };
            let shares = if context.is_partial { context.processes } else { 1.0 };
            let rows = (seen * shares * if has_ended { 1.0 } else { UNSEEN }) as f32;
            let count = RowCount { relation: RelationKey::new(&context.leaves, is_subquery), rows, is_exact };
            (factor >= NOISE).then_some((factor, at, count))
        };
        let mut all: Vec<_> = self.nodes.iter().zip(&self.contexts).enumerate().filter_map(judge).collect();
        all.sort_by(|a, b| b.0.total_cmp(&a.0));
        all
    }

    /// The most telling first.
    pub fn counts(&self) -> impl Iterator<Item = RowCount> {
        self.misjudged().into_iter().map(|(_, _, count)| count)
    }

    /// `work` is what the whole plan has done.
    pub fn evidence(&self, work: f64, with_walks: bool) -> Option<Evidence> {
        with_walks.then(|| self.failed_walk(work)).flatten().or_else(|| self.mistaken_loops())
    }

    fn mistaken_loops(&self) -> Option<Evidence> {
        let is_mistake =
            |at: usize| self.rows_of(at).is_some_and(|rows| rows >= MISTAKE * self.nodes[at].estimate.max(1.0));
        let wasted = |at: usize| {
            let [outer, inner] = self.contexts[at].sides;
            let (outer, inner) = outer.zip(inner).filter(|_| self.nodes[at].kind == Kind::NestedLoop)?;
            let loops = self.nodes[outer].rows;
            (loops > 1.0 && [at, outer, inner].into_iter().any(is_mistake))
                .then(|| self.contexts[inner].steps + STEPS_PER_LOOP * loops)
        };
        let wasted: f64 = (0..self.nodes.len()).filter_map(wasted).sum();
        (wasted >= LEAST_STEPS.max(LEAST_SHARE * self.steps)).then_some(())?;
        let (_, at, _) = self.misjudged().into_iter().find(|(_, at, _)| is_mistake(*at))?;
        let NodeRun { kind, table, estimate, .. } = self.nodes[at];
        let culprit = Culprit { kind, table, is_walk: false, estimate, rows: self.rows_of(at)? };
        Some(Evidence { culprit, walks: Vec::new(), remaining: None })
    }

    fn failed_walk(&self, work: f64) -> Option<Evidence> {
        let judge = |(at, (node, context)): (usize, (&NodeRun, &Context))| {
            let wanted = node.wanted.filter(|_| context.loops == Some(1.0))?;
            // The planner takes the rows to be spread evenly, this far apart.
            let gap = (node.total_cost - node.startup_cost) / node.estimate.max(1.0);
            let allowed = |rows: f64| SLACK * (node.startup_cost + gap * rows);
            let own = work * context.steps / self.steps.max(1.0);
            let has_stake = node.total_cost >= LEAST_STAKE.max(allowed(wanted));
            (has_stake && own > LEAST_WALK.max(allowed(wanted.min(node.rows + 1.0)))).then_some(())?;
            let (rest, has_stalled) = ((node.total_cost - own).max(own), 2.0 * node.last_row_at <= self.steps);
            let remaining = match () {
                _ if node.ends > 0.0 || node.rows >= wanted => 0.0,
                _ if has_stalled => rest,
                _ => rest.min(own * (wanted - node.rows) / node.rows),
            };
            let leading = self.leading_scans(at);
            let (table, estimate) = (leading.first()?.table, ((own - node.startup_cost) / gap).min(node.estimate));
            let culprit = Culprit { kind: Kind::Scan, table, is_walk: true, estimate, rows: node.rows };
            let walks = leading.iter().filter_map(|scan| scan.walk).collect();
            Some((remaining + own, Evidence { culprit, walks, remaining: Some(remaining) }))
        };
        let failed = self.nodes.iter().zip(&self.contexts).enumerate().filter_map(judge);
        failed.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, evidence)| evidence)
    }

    /// The walks of all fast-start parts, whether they have failed or not.
    pub fn all_walks(&self) -> Vec<Walk> {
        let tops = (0..self.nodes.len()).filter(|at| self.nodes[*at].wanted.is_some());
        tops.flat_map(|at| self.leading_scans(at)).filter_map(|scan| scan.walk).collect()
    }

    /// The scans of tables whose order decides how soon a node finds its rows, the longest first.
    fn leading_scans(&self, top: usize) -> Vec<&NodeRun> {
        let mut leads = vec![false; self.nodes.len()];
        leads[top] = true;
        for (at, node) in self.nodes.iter().enumerate().skip(top + 1) {
            leads[at] = node.parent.is_some_and(|parent| match self.nodes[parent].kind {
                Kind::Buffer => false,
                Kind::NestedLoop | Kind::HashJoin => leads[parent] && !node.is_inner,
                _ => leads[parent],
            });
        }
        let leading = self.nodes.iter().zip(leads).filter(|(node, leads)| *leads && node.walk.is_some());
        let mut scans: Vec<_> = leading.map(|(node, _)| node).collect();
        scans.sort_by(|a, b| b.steps.total_cmp(&a.steps));
        scans
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::cost::EXECUTOR_ROW;

    fn scan(key: u32, estimate: f64, rows: f64, ends: f64) -> NodeRun {
        let (key, steps) = (Some(NodeKey(key)), rows + ends);
        NodeRun { parent: Some(0), kind: Kind::Scan, key, estimate, rows, ends, steps, ..NodeRun::default() }
    }

    /// The outer side has returned `loops` rows, and the inner side was read for all but the last.
    fn nested_loop(estimates: [f64; 2], loops: f64, inner_rows: f64) -> Progress {
        let join = NodeRun { kind: Kind::NestedLoop, estimate: 1e9, ..NodeRun::default() };
        let inner = NodeRun { is_inner: true, ..scan(4, estimates[1], (loops - 1.0) * inner_rows, loops - 1.0) };
        Progress::new(vec![join, scan(1, estimates[0], loops, 0.0), inner])
    }

    #[test]
    fn a_loop_is_evidence_only_if_it_was_misjudged_and_its_counts_are_those_of_one_pass() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (loops, rows) = (f64::from(random.u32(20..5000)), f64::from(random.u32(500..50_000)));
            assert!(nested_loop([loops / 4.0, rows / 4.0], loops, rows).evidence(1e9, true).is_none(), "seed {seed}");
            let progress = nested_loop([1.0, 1.0], loops, rows);
            assert!(progress.evidence(0.0, true).is_some_and(|it| it.remaining.is_none()), "seed {seed}");
            let of = |key| {
                let relation = RelationKey::new(&BTreeSet::from([key]), false);
                progress.counts().find(|count| count.relation == relation).unwrap()
            };
            assert!(!of(1).is_exact && f64::from(of(1).rows) >= loops, "seed {seed}");
            assert!(of(4).is_exact && (0.9 * rows..=rows).contains(&of(4).rows.into()), "seed {seed}");
        }
    }

    /// 20 of 5,000 rows are wanted from a table of a million.
    fn walk(passed: f64, found: f64, last_row_at: f64) -> Option<Evidence> {
        let walk = Some(Walk { relation: NodeKey(1), index: Some(7), is_bitmap: false });
        let (wanted, total_cost) = (Some(20.0), 40_000.0);
        let top = NodeRun { walk, wanted, total_cost, steps: passed, last_row_at, ..scan(1, 5000.0, found, 0.0) };
        Progress::new(vec![NodeRun::default(), top]).evidence(passed * EXECUTOR_ROW, true)
    }

    #[test]
    fn a_walk_is_evidence_only_if_its_rows_come_far_more_slowly_than_planned() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut passed, found) = (0.0, random.u8(..20));
            (0..=found).for_each(|_| passed += 400.0 * random.f64());
            assert!(walk(passed, found.into(), passed).is_none(), "seed {seed}");
        }
        assert!(walk(20_000.0, 0.0, 0.0).unwrap().remaining.unwrap() > 30_000.0);
        assert!(walk(20_000.0, 3.0, 3.0).unwrap().remaining.unwrap() > 30_000.0, "the first few promise no more");
        assert!(walk(100_000.0, 19.0, 99_000.0).unwrap().remaining.unwrap() < 200.0, "it is nearly done");
    }
}
