//! Shares a sample of a parent out among its children.

/// How many rows each of several samples gives to a uniform one of `wanted`, from each one's population and size.
/// They add up to `wanted` if the samples have that many.
pub fn apportion(wanted: usize, sizes: &[(f64, usize)]) -> Vec<usize> {
    let share = wanted as f64 / sizes.iter().map(|(population, _)| population).sum::<f64>();
    // What one is rounded by goes to the next, so that small ones are not all left out.
    let (mut due, mut given) = (0.0, 0);
    let mut part = |(population, size): &(f64, usize)| {
        due += share * population;
        let rows = (due.round() as usize).min(wanted).saturating_sub(given).min(*size);
        given += rows;
        rows
    };
    let mut parts: Vec<usize> = sizes.iter().map(&mut part).collect();
    for (rows, (_, size)) in parts.iter_mut().zip(sizes) {
        let more = (wanted - given).min(size - *rows);
        (*rows, given) = (*rows + more, given + more);
    }
    parts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_sample_gives_the_same_share_of_its_population() {
        let mut random = fastrand::Rng::with_seed(4);
        for _ in 0..500 {
            let mut any = |_| {
                let size = random.usize(1..2000);
                (size as f64 * 1000f64.powf(random.f64().mul_add(2.0, -1.0).max(0.0)), size)
            };
            let sizes: Vec<_> = (0..20).map(&mut any).collect();
            let total: f64 = sizes.iter().map(|(population, _)| population).sum();
            let most = sizes.iter().map(|(population, size)| *size as f64 / population * total).fold(total, f64::min);
            let wanted = [most as usize, random.usize(..=most as usize)][random.usize(..2)];
            let parts = apportion(wanted, &sizes);
            assert_eq!(parts.iter().sum::<usize>(), wanted);
            for (rows, (population, size)) in parts.iter().zip(&sizes) {
                assert!(rows <= size && (*rows as f64 - wanted as f64 * population / total).abs() < 2.0);
            }
        }
    }
}
