//! Which keys of a join are looked up in an index, and which are left to the other table's sample.
//!
//! A sample is good at keys with many partners, and at the sum over many keys. It is poor at a few keys, and at a key
//! that weighs much on this side, whose one partner it may have missed.

use super::graph::Kind;
use super::{Keys, Points};

/// Sampled partners that settle one key.
pub const ENOUGH_FOR_ONE: usize = 8;
/// A key is heavy if leaving it to chance adds this variance, and it weighs this many times the mean.
const HEAVY_VARIANCE: f64 = 0.002;
const HEAVY_FACTOR: f64 = 4.0;

/// What the other table's sample has shown.
pub struct Sampled {
    /// The partners of each key, by its number.
    pub counts: Vec<u32>,
    pub share: f64,
    /// False if the keys come from the same sample, whose rows then meet themselves.
    pub is_independent: bool,
}

pub struct Choice {
    /// The keys to look up, by number.
    pub numbers: Vec<usize>,
    /// For each key, the keys that it stands for.
    pub factors: Vec<f32>,
}

/// At most about `most` keys. `wanted` partners in all are enough.
pub fn choose(keys: &Keys, sampled: Option<&Sampled>, kind: Kind, most: usize, wanted: usize) -> Choice {
    let has_pairs = matches!(kind, Kind::Inner | Kind::Left);
    let enough = if has_pairs { ENOUGH_FOR_ONE.max(wanted.min(2 * most) / keys.count().max(1)) } else { 1 };
    let is_open = |number: &usize| sampled.is_none_or(|it| (it.counts[*number] as usize) < enough);
    let (mut open, mut factors): (Vec<usize>, _) =
        ((1..=keys.count()).filter(is_open).collect(), vec![1.0; keys.weights.len()]);
    let weight = |number: &usize| f64::from(keys.weights[*number]);

    let suffices = |it: &&Sampled| {
        has_pairs
            && it.is_independent
            && (it.counts.iter().sum::<u32>() as usize >= wanted.min(2 * most)
                || it.share * open.len() as f64 >= most as f64)
    };
    if let Some(sampled) = sampled.filter(suffices) {
        let total: f64 = (1..=keys.count()).map(|number| weight(&number)).sum();
        // The fewer of the keys have partners, the more of the result one of them can be.
        let met: f64 = (1..=keys.count()).filter(|number| sampled.counts[*number] > 0).map(|it| weight(&it)).sum();
        let matched = (met / sampled.share.max(1e-9)).min(total);
        let least = (HEAVY_VARIANCE * sampled.share * total * matched).sqrt();
        let least = least.max(HEAVY_FACTOR * total / keys.count() as f64);
        open.retain(|number| weight(number) >= least);
        open.sort_by(|a, b| weight(b).total_cmp(&weight(a)));
        open.truncate(most);
    } else if open.len() > most {
        // A key that the sample has met is likely to have more partners. Such keys share up to half of the searches.
        let met = |number: &usize| sampled.map_or(0.0, |it| f64::from(it.counts[*number]));
        let (all, all_met): (f64, f64) =
            (open.iter().map(weight).sum(), open.iter().map(|it| weight(it) * met(it)).sum());
        let favour =
            if has_pairs && sampled.is_some_and(|it| it.is_independent) { all / all_met.max(1e-30) } else { 0.0 };
        let favour = favour.min(open.len() as f64 / most as f64);
        let weight = |number: &usize| weight(number) * (1.0 + favour * met(number));
        let least = open.iter().map(weight).sum::<f64>() / most as f64;
        let (heavy, light): (Vec<usize>, Vec<usize>) = open.iter().partition(|number| weight(number) > least);
        let mut points = Points::new(light.iter().map(weight).sum(), most.saturating_sub(heavy.len()).max(1));
        for number in &light {
            factors[*number] = (points.within(weight(number)) as f64 * points.step / weight(number).max(1e-30)) as f32;
        }
        open.retain(|number| factors[*number] > 0.0);
    }
    Choice { numbers: open, factors }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn heavy_keys_are_always_looked_up_and_the_chosen_stand_for_the_rest() {
        let mut random = fastrand::Rng::with_seed(8);
        for _ in 0..100 {
            let count = random.usize(100..5000);
            let mut weights: Vec<f32> = (0..count).map(|_| 1.0 + 3.0 * random.f32()).collect();
            weights[40] = count as f32;
            let keys = Keys::of(&weights, |at| Some(at as u64)).unwrap();
            let Choice { numbers, factors } = choose(&keys, None, Kind::Inner, 64, 100);
            let stood_for: f32 = numbers.iter().map(|number| keys.weights[*number] * factors[*number]).sum();
            assert!(numbers.len() <= 64 && factors[41] == 1.0 && numbers.contains(&41));
            assert!((stood_for / weights.iter().sum::<f32>() - 1.0).abs() < 0.001);

            let mut sampled = Sampled { counts: vec![1; count + 1], share: 0.1, is_independent: true };
            assert_eq!(choose(&keys, Some(&sampled), Kind::Inner, 64, 100).numbers, [41]);
            assert_eq!(choose(&keys, Some(&sampled), Kind::Anti, 64, 100).numbers, [0; 0]);
            sampled.is_independent = false;
            assert_eq!(choose(&keys, Some(&sampled), Kind::Inner, 64, 100).numbers, numbers);
        }
    }

    #[test]
    fn a_key_that_could_be_most_of_a_selective_join_is_looked_up() {
        let mut weights = vec![1.0; 10_000];
        weights[40] = 50.0;
        let keys = Keys::of(&weights, |at| Some(at as u64)).unwrap();
        let chosen = |one_in: usize| {
            let counts = (0..=10_000).map(|number| u32::from(number % one_in == 0)).collect();
            choose(&keys, Some(&Sampled { counts, share: 0.25, is_independent: true }), Kind::Inner, 64, 100).numbers
        };
        assert_eq!(chosen(4), [0; 0]);
        assert_eq!(chosen(400), [41]);
    }

    #[test]
    fn keys_that_the_sample_has_met_are_preferred_without_a_bias() {
        // One key in 100 has 100 partners, of which the sample has two. The others have one.
        let (mut random, mut sum) = (fastrand::Rng::with_seed(9), 0.0);
        let keys = Keys::of(&[1.0; 2000], |at| Some(at as u64)).unwrap();
        for _ in 0..100 {
            let counts: Vec<u32> = (0..=2000).map(|_| if random.u8(..100) == 0 { 2 } else { 0 }).collect();
            let partners = |number: usize| if counts[number] > 0 { 100.0 } else { 1.0 };
            let sampled = Sampled { counts: counts.clone(), share: 0.02, is_independent: true };
            let Choice { numbers, factors } = choose(&keys, Some(&sampled), Kind::Inner, 100, 100);
            let found: f32 = numbers.iter().map(|number| partners(*number) * factors[*number]).sum();
            let ratio = found / (1..=2000).map(partners).sum::<f32>();
            assert!(numbers.len() <= 100 && (0.8..1.25).contains(&ratio), "{ratio}");
            sum += ratio;
        }
        assert!((97.0..103.0).contains(&sum), "{sum}");
    }
}
