//! Chooses which subtrees of a level to read, favouring those whose bounds promise many values.
//!
//! The promise only sets each subtree's chance. Its count is later divided by that chance, so a wrong promise costs
//! precision but adds no bias.

use fastrand::Rng;

use super::tree::Key;
use super::walk::Node;

/// How many neighbours on each side lend a subtree their evidence.
const NEIGHBOURS: usize = 2;

/// Draws at most `budget` nodes. Returns their positions in key order, with the weights they have as a sample.
///
/// A subtree that holds a single value is drawn only with `any_node`.
pub fn choose<K: Key>(
    nodes: &[Node<K>],
    columns: usize,
    budget: usize,
    any_node: bool,
    rng: &mut Rng,
) -> Vec<(usize, f64)> {
    let mut scores = vec![0.0; nodes.len()];
    if any_node {
        add_class(&mut scores, nodes, |_| true);
    }
    for prefix in 1..=columns {
        let changes = |i: usize| nodes[i].constant < prefix;
        let roomy = |i: usize| nodes[i].constant + usize::from(nodes[i].narrow) < prefix;
        // A page boundary that falls between two values, not inside one, suggests that values are short here.
        let between_values = |bound: &Option<K>| bound.as_ref().is_none_or(|pivot| pivot.ties() < prefix);
        let clean_bounds = |node: &Node<K>| [&node.lower, &node.upper].map(between_values);
        let around = |i: usize| &nodes[i.saturating_sub(NEIGHBOURS)..nodes.len().min(i + NEIGHBOURS + 1)];
        add_class(&mut scores, nodes, changes);
        add_class(&mut scores, nodes, |i| roomy(i) && around(i).iter().any(|n| clean_bounds(n).contains(&true)));
        add_class(&mut scores, nodes, |i| roomy(i) && clean_bounds(&nodes[i]) == [true; 2]);
    }

    let mut order: Vec<usize> = (0..nodes.len()).filter(|&i| scores[i] * nodes[i].weight > 0.0).collect();
    // Like nodes together and in key order, so that the draw is spread over both.
    order.sort_by(|&a, &b| scores[a].total_cmp(&scores[b]));
    let sizes: Vec<f64> = order.iter().map(|&i| scores[i] * nodes[i].weight).collect();
    let chances = chances(&sizes, budget);
    let mut chosen: Vec<_> =
        draw(&chances, rng).into_iter().map(|at| (order[at], nodes[order[at]].weight / chances[at])).collect();
    chosen.sort_by_key(|&(position, _)| position);
    chosen
}

/// Gives a class of nodes one share of the sample, however few they are.
fn add_class<K>(scores: &mut [f64], nodes: &[Node<K>], is_member: impl Fn(usize) -> bool) {
    let members: Vec<usize> = (0..nodes.len()).filter(|&i| nodes[i].weight > 0.0 && is_member(i)).collect();
    let size: f64 = members.iter().map(|&i| nodes[i].weight).sum();
    for i in members {
        scores[i] += 1.0 / size;
    }
}

/// Chances in proportion to positive `sizes` that add up to `budget`, none above 1.
///
/// Sizes 8, 1, 1 with a budget of 2 give 1, 0.5, 0.5: what the first cannot use goes to the others.
pub(super) fn chances(sizes: &[f64], budget: usize) -> Vec<f64> {
    if sizes.len() <= budget {
        return vec![1.0; sizes.len()];
    }
    let mut descending = sizes.to_vec();
    descending.sort_by(|a, b| b.total_cmp(a));
    let mut rest: f64 = descending[budget..].iter().sum();
    // Each number of certain nodes implies a scale. Any but the right number understates it.
    let mut scale = 0.0_f64;
    for certain in (0..budget).rev() {
        rest += descending[certain];
        scale = scale.max((budget - certain) as f64 / rest);
    }
    sizes.iter().map(|size| (size * scale).min(1.0)).collect()
}

/// Ordered pivotal sampling: each position is drawn with its chance, once at most, and the draws are evenly spread.
///
/// Neighbours duel for their joint chance. Of 0.2 and 0.3 one goes on with 0.5, the first in two cases of five. Of
/// 0.7 and 0.6 one is drawn and the other goes on with 0.3.
pub(super) fn draw(chances: &[f64], rng: &mut Rng) -> Vec<usize> {
    let mut drawn = Vec::new();
    let (mut holder, mut held) = (0, 0.0);
    for (position, &chance) in chances.iter().enumerate() {
        let joint = held + chance;
        if chance >= 1.0 {
            drawn.push(position);
        } else if joint < 1.0 {
            if rng.f64() * joint >= held {
                holder = position;
            }
            held = joint;
        } else {
            let holder_wins = rng.f64() * (2.0 - joint) < 1.0 - chance;
            drawn.push(if holder_wins { std::mem::replace(&mut holder, position) } else { position });
            held = joint - 1.0;
        }
    }
    // The chances add up to a whole number, so this is 0 or 1 but for rounding.
    if held > 0.5 {
        drawn.push(holder);
    }
    drawn
}
