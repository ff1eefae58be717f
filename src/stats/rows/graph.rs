//! How the relations of one query level are joined, and by which steps a set of them can be put together.
//!
//! A relation is known by its *place* in the range table, and a set is a mask of places.

use std::collections::BTreeSet;

/// A relation's place, and the number of one of its columns.
pub type Var = (u32, i16);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Inner,
    Left,
    Semi,
    Anti,
}

/// A join that is no inner join.
pub struct Special {
    /// None for a full join.
    pub kind: Option<Kind>,
    /// What each side must hold at least.
    pub left: u64,
    pub right: u64,
    /// The right side as the query has it.
    pub written_right: u64,
}

/// Expressions that the query sets equal.
pub struct Class {
    pub tables: u64,
    /// Those that are columns, and can be compared by their bytes.
    pub columns: Vec<Var>,
}

/// Any other condition on several relations.
pub struct Link {
    pub tables: u64,
    /// Whether it decides which rows an outer or anti join pairs, rather than filtering a join's result.
    pub is_outer: bool,
    pub test: Test,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Test {
    Equal(Var, Var),
    IsNull(Var),
    /// The planner's selectivity stands for it.
    Other,
}

#[derive(Default)]
pub struct Graph {
    pub tables: u64,
    pub classes: Vec<Class>,
    pub links: Vec<Link>,
    pub specials: Vec<Special>,
}

/// One way to join a set from two parts.
#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    pub left: u64,
    pub right: u64,
    pub kind: Kind,
    /// The columns that must be equal, the left part's first.
    pub keys: Vec<(Var, Var)>,
    /// Whether the left part counts once for each key, because it is the subquery of a semi-join.
    pub is_left_distinct: bool,
    /// A column of the right part that must be NULL. That makes a left join an anti join, if no partner has a NULL there.
    pub null: Option<Var>,
}

pub fn places(tables: u64) -> impl Iterator<Item = u32> + Clone {
    let without_lowest = |rest: &u64| Some(rest & rest.wrapping_sub(1));
    std::iter::successors(Some(tables), without_lowest).take_while(|rest| *rest != 0).map(u64::trailing_zeros)
}

fn holds(tables: u64, (place, _): Var) -> bool {
    tables >> place & 1 == 1
}

impl Graph {
    /// Those of a relation that joins compare or test.
    pub fn columns(&self, place: u32) -> impl Iterator<Item = i16> {
        let tested = self.links.iter().flat_map(|link| match link.test {
            Test::Equal(a, b) => vec![a, b],
            Test::IsNull(column) => vec![column],
            Test::Other => Vec::new(),
        });
        let all = self.classes.iter().flat_map(|class| class.columns.iter().copied()).chain(tested);
        all.filter(move |(own, _)| *own == place).map(|(_, column)| column)
    }

    /// The sets that an equality links to one of these, with one relation more.
    pub fn larger(&self, sets: &BTreeSet<u64>) -> BTreeSet<u64> {
        let equal = self.links.iter().filter(|link| matches!(link.test, Test::Equal(..))).map(|link| link.tables);
        let edges: Vec<u64> = self.classes.iter().map(|class| class.tables).chain(equal).collect();
        let grown = |set: u64| {
            let near = edges.iter().filter(|edge| *edge & set != 0).fold(0, |all, edge| all | edge);
            places(near & self.tables & !set).map(move |place| set | 1 << place)
        };
        sets.iter().copied().flat_map(grown).collect()
    }

    /// Those that take place within the set.
    fn performed(&self, set: u64) -> impl Iterator<Item = &Special> + Clone {
        self.specials.iter().filter(move |special| special.right & set != 0 && set & !special.written_right != 0)
    }

    /// The relations whose columns the set's rows have.
    fn visible(&self, set: u64) -> u64 {
        self.performed(set).filter(|it| it.kind != Some(Kind::Left)).fold(set, |set, special| set & !special.right)
    }

    /// None if the planner could not make the set, or equalities between columns do not suffice to.
    pub fn steps(&self, set: u64) -> Vec<Step> {
        let performed = self.performed(set);
        // A semi-join's subquery, made distinct, may be joined to any relation.
        let is_whole = |it: &Special| (it.right | if it.kind == Some(Kind::Semi) { 0 } else { it.left }) & !set == 0;
        if !performed.clone().all(|special| special.kind.is_some() && is_whole(special)) {
            return Vec::new();
        }
        let free = performed.clone().fold(set, |free, special| free & !special.right);
        let mut steps: Vec<_> = places(free).filter_map(|place| self.step(set, 1 << place, Kind::Inner)).collect();
        for (special, kind) in performed.filter_map(|special| Some((special, special.kind?))) {
            let Some(step) = self.step(set, special.right, kind) else { continue };
            if kind == Kind::Semi && step.left.is_power_of_two() {
                let keys = step.keys.iter().map(|(left, right)| (*right, *left)).collect();
                let (left, right) = (step.right, step.left);
                steps.push(Step { left, right, kind: Kind::Inner, keys, is_left_distinct: true, null: None });
            }
            steps.push(step);
        }
        steps
    }

    fn step(&self, set: u64, right: u64, kind: Kind) -> Option<Step> {
        let (left, is_outer) = (set & !right, matches!(kind, Kind::Left | Kind::Anti));
        // The right sides of special joins are added to other relations, and not the other way round.
        (left & !self.performed(set).fold(0, |all, special| all | special.written_right) != 0).then_some(())?;
        let mut step = Step { left, right, kind, keys: Vec::new(), is_left_distinct: false, null: None };
        let (left_shown, right_shown) = (self.visible(left), self.visible(right));
        for class in self.classes.iter().filter(|class| class.tables & left != 0 && class.tables & right != 0) {
            let within = |tables| class.columns.iter().copied().find(|column| holds(tables, *column));
            step.keys.push(within(left_shown).zip(within(right_shown)).filter(|_| !is_outer)?);
        }
        let is_here = |link: &&Link| link.tables & !set == 0 && link.tables & left != 0 && link.tables & right != 0;
        for link in self.links.iter().filter(is_here) {
            match link.test {
                Test::Equal(a, b) if link.is_outer == is_outer => {
                    let fits = |(a, b): &(Var, Var)| holds(left_shown, *a) && holds(right_shown, *b);
                    step.keys.push([(a, b), (b, a)].into_iter().find(fits)?);
                }
                Test::IsNull(column) if kind == Kind::Left && !link.is_outer && holds(right_shown, column) => {
                    step.null = Some(column);
                }
                Test::Other if self.specials.iter().all(|special| special.written_right & link.tables == 0) => {}
                _ => return None,
            }
        }
        (!step.keys.is_empty()).then_some(step)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn class(columns: &[Var]) -> Class {
        Class { tables: columns.iter().fold(0, |all, (place, _)| all | 1 << place), columns: columns.to_vec() }
    }

    fn special(kind: Kind, left: u64, right: u64) -> Special {
        Special { kind: Some(kind), left, right, written_right: right }
    }

    fn outline(graph: &Graph, set: u64) -> Vec<(u64, u64, Kind)> {
        graph.steps(set).iter().map(|step| (step.left, step.right, step.kind)).collect()
    }

    #[test]
    fn a_left_join_needs_its_left_side_and_a_cycle_closes_with_two_keys() {
        let mut graph = Graph {
            tables: 0b1111,
            classes: vec![class(&[(0, 1), (1, 1)]), class(&[(1, 2), (2, 1)]), class(&[(2, 2), (0, 2)])],
            links: vec![Link { tables: 0b1100, is_outer: true, test: Test::Equal((3, 1), (2, 3)) }],
            specials: vec![special(Kind::Left, 0b100, 0b1000)],
        };
        assert_eq!(graph.larger(&[0b1000].into()), [0b1100].into());
        assert_eq!(outline(&graph, 0b1100), [(0b100, 0b1000, Kind::Left)]);
        assert_eq!(graph.steps(0b1100)[0].keys, [((2, 3), (3, 1))]);
        assert_eq!(outline(&graph, 0b1011), []);
        assert!(graph.steps(0b111).iter().map(|step| step.keys.len()).eq([2, 2, 2]));

        graph.links.push(Link { tables: 0b1100, is_outer: false, test: Test::IsNull((3, 2)) });
        assert_eq!(graph.steps(0b1100)[0].null, Some((3, 2)));
        graph.links.push(Link { tables: 0b1100, is_outer: true, test: Test::Other });
        assert_eq!(outline(&graph, 0b1100), []);
    }

    #[test]
    fn a_semi_join_starts_from_either_side_and_then_hides_its_subquery() {
        let graph = Graph {
            tables: 0b111,
            classes: vec![class(&[(0, 1), (2, 1)]), class(&[(1, 1), (2, 2)])],
            specials: vec![special(Kind::Semi, 0b11, 0b100)],
            ..Graph::default()
        };
        assert_eq!(outline(&graph, 0b101), [(0b100, 0b1, Kind::Inner), (0b1, 0b100, Kind::Semi)]);
        assert!(graph.steps(0b101)[0].is_left_distinct);
        assert_eq!(outline(&graph, 0b111), [(0b11, 0b100, Kind::Semi)]);
    }
}
