//! The hours in which automatic full analyses may run.

const DAY: f64 = 86_400.0;

/// Seconds after midnight. It crosses midnight if it closes before it opens.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Window {
    opens: f64,
    closes: f64,
}

impl Window {
    pub const FORM: &str = "Use the form HH:MM-HH:MM, such as '22:00-06:00', or '' for all hours.";

    /// None for the empty text, which confines nothing.
    pub fn parse(text: &str) -> Result<Option<Self>, &'static str> {
        if text.trim().is_empty() {
            return Ok(None);
        }
        let (opens, closes) = text.split_once('-').ok_or("A window needs two times with a hyphen between them.")?;
        let (opens, closes) = (time_of_day(opens)? % DAY, time_of_day(closes)?);
        if opens == closes {
            return Err("A window cannot open and close at the same time.");
        }
        Ok(Some(Self { opens, closes }))
    }

    /// The seconds until it opens, which is zero while it is open. `local` counts from any local midnight.
    pub fn opens_in(&self, local: f64) -> f64 {
        let length = if self.closes > self.opens { self.closes - self.opens } else { self.closes + DAY - self.opens };
        let since_opening = (local - self.opens).rem_euclid(DAY);
        if since_opening < length { 0.0 } else { DAY - since_opening }
    }
}

fn time_of_day(text: &str) -> Result<f64, &'static str> {
    const PROBLEM: &str = "A time of day runs from 00:00 to 24:00.";
    let number = |digits: &str, fewest: usize| {
        let plain = (fewest..=2).contains(&digits.len()) && digits.bytes().all(|byte| byte.is_ascii_digit());
        digits.parse::<u32>().ok().filter(|_| plain).ok_or(PROBLEM)
    };
    let (hours, minutes) = text.trim().split_once(':').ok_or(PROBLEM)?;
    let (hours, minutes) = (number(hours, 1)?, number(minutes, 2)?);
    let seconds = f64::from(hours * 3600 + minutes * 60);
    if minutes < 60 && seconds <= DAY { Ok(seconds) } else { Err(PROBLEM) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hours_until_open(window: &str, hour: f64) -> f64 {
        Window::parse(window).unwrap().unwrap().opens_in(hour * 3600.0) / 3600.0
    }

    #[test]
    fn a_window_includes_its_start_and_excludes_its_end() {
        assert_eq!([8.0, 9.0, 16.5, 17.0].map(|hour| hours_until_open("9:00-17:00", hour)), [1.0, 0.0, 0.0, 16.0]);
        assert_eq!([0.0, 12.0, 23.5].map(|hour| hours_until_open("00:00-24:00", hour)), [0.0; 3]);
    }

    #[test]
    fn a_window_can_cross_midnight() {
        let waits = [21.0, 22.0, 0.0, 5.5, 6.0, -1.0].map(|hour| hours_until_open("22:00 - 06:00", hour));
        assert_eq!(waits, [1.0, 0.0, 0.0, 0.0, 16.0, 0.0]);
    }

    #[test]
    fn other_forms_are_refused() {
        assert_eq!(Window::parse(" "), Ok(None));
        for text in ["22:00", "22-06", "25:00-06:00", "22:60-06:00", "1:5-2:00", "+1:00-2:00", "03:00-03:00", "a-b"] {
            assert!(Window::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn whatever_parses_opens_within_a_day() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut parsed = 0;
        for _ in 0..20_000 {
            let mut text: Vec<char> = "22:30-06:00".chars().collect();
            for _ in 0..rng.usize(1..4) {
                let at = rng.usize(..text.len());
                text[at] = rng.choice("0123456789:- é\0".chars().collect::<Vec<_>>()).unwrap();
            }
            if let Ok(Some(window)) = Window::parse(&text.into_iter().collect::<String>()) {
                parsed += 1;
                assert!((0.0..DAY).contains(&window.opens_in(rng.f64() * 1e9)));
            }
        }
        assert!(parsed > 1000);
    }
}
