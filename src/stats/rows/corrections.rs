//! Carries the corrections of joins over to the larger joins that no sample was asked about.

use std::collections::BTreeMap;

use super::graph::places;

/// How a join's rows differ from what the planner would have made of its tables' rows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Correction {
    pub factor: f64,
    /// How many of its tables had their samples joined for that.
    pub sampled: u32,
}

const NONE: Correction = Correction { factor: 1.0, sampled: 0 };

/// By the tables of the joins that the planner has made so far.
#[derive(Default)]
pub struct Corrections(pub BTreeMap<u64, Correction>);

impl Corrections {
    fn of(&self, tables: u64) -> Option<Correction> {
        if tables.is_power_of_two() { Some(NONE) } else { self.0.get(&tables).copied() }
    }

    /// What the planner's estimate holds already, since it is made from the rows of these two parts.
    pub fn inherited(&self, outer: u64, inner: u64) -> Correction {
        let [outer, inner] = [outer, inner].map(|part| self.of(part).unwrap_or(NONE));
        Correction { factor: outer.factor * inner.factor, sampled: outer.sampled + inner.sampled }
    }

    /// What all its parts say, whichever two the planner met first. The two best known parts that lack one table each
    /// count both, and what they share counts once: if `ab` is 10 times larger and `bc` 3 times, `abc` is 30 times.
    pub fn expected(&self, outer: u64, inner: u64) -> Correction {
        let (tables, inherited) = (outer | inner, self.inherited(outer, inner));
        let parts = places(tables).filter_map(|place| Some((tables ^ 1 << place, self.of(tables ^ 1 << place)?)));
        let best = parts.clone().max_by_key(|(_, part)| part.sampled);
        let Some((first, best)) = best.filter(|(_, best)| best.sampled > 0) else { return inherited };
        let others = parts.filter(|(other, _)| *other != first);
        let added = others.filter_map(|(other, part)| Some((part, self.of(other & first)?)));
        match added.max_by_key(|(part, shared)| (part.sampled.saturating_sub(shared.sampled), part.sampled)) {
            Some((part, shared)) => Correction {
                factor: best.factor * part.factor / shared.factor,
                sampled: best.sampled + u32::from(part.sampled > shared.sampled),
            },
            None if best.sampled > inherited.sampled => best,
            None => inherited,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_gets_the_corrections_of_all_its_rays_in_any_order() {
        let mut random = fastrand::Rng::with_seed(6);
        for _ in 0..100 {
            let factors: Vec<f64> = (0..6).map(|_| [1.0, 0.1, 7.0, 300.0][random.usize(..4)]).collect();
            let mut sets: Vec<u64> = (3..64).step_by(2).collect();
            sets.sort_by_key(|set| set.count_ones());
            let mut known = Corrections::default();
            for set in sets {
                let rays: Vec<u32> = places(set ^ 1).collect();
                let factor: f64 = rays.iter().map(|ray| factors[*ray as usize]).product();
                let last = 1 << rays[random.usize(..rays.len())];
                let found = match rays.len() {
                    1 => Correction { factor, sampled: if factor == 1.0 { 0 } else { 2 } },
                    _ => known.expected(set ^ last, last),
                };
                assert!((found.factor / factor - 1.0).abs() < 1e-9, "{set:b}: {found:?}, {factors:?}");
                known.0.insert(set, found);
            }
        }
    }
}
