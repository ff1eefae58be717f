//! The hours in which costly automatic full analyses may run.

const DAY: f64 = 86_400.0;
const WEEK: f64 = 7.0 * DAY;
/// The server's clock counts from a Saturday.
const DAYS: [&str; 7] = ["saturday", "sunday", "monday", "tuesday", "wednesday", "thursday", "friday"];

#[derive(Clone, Debug, PartialEq)]
pub struct Window {
    /// When each opens, in seconds of the week, and its length.
    ranges: Vec<(f64, f64)>,
    /// None for the server's time zone. Whether it exists is for the server to say.
    pub zone: Option<String>,
}

impl Window {
    pub const FORM: &str = "Use the form HH:MM-HH:MM, with days and a time zone if you like, as in \
                            'Mon-Fri 22:00-06:00, Sat-Sun Europe/Berlin', or '' for all hours.";

    /// None for the empty text, which confines nothing.
    ///
    /// Days hold for the hours that follow them, up to the next days. Days that no hours follow are open throughout.
    pub fn parse(text: &str) -> Result<Option<Self>, &'static str> {
        let text = text.split('-').map(str::trim).collect::<Vec<_>>().join("-");
        let mut words: Vec<&str> = text.split([',', ' ', '\t']).filter(|word| !word.is_empty()).collect();
        if words.is_empty() {
            return Ok(None);
        }
        let is_hours = |word: &str| !word.starts_with(char::is_alphabetic);
        let zone = words.pop_if(|word| !is_hours(word) && weekdays(word).is_none()).map(String::from);
        let (mut ranges, mut days, mut have_hours) = (Vec::new(), Vec::from_iter(0..DAYS.len()), true);
        for word in words {
            if is_hours(word) {
                let (opens, length) = hours(word)?;
                ranges.extend(days.iter().map(|day| (*day as f64 * DAY + opens, length)));
            } else {
                if have_hours {
                    days.clear();
                }
                days.extend(weekdays(word).ok_or("Days are named Mon to Sun, and a time zone comes last.")?);
            }
            have_hours = is_hours(word);
        }
        if !have_hours {
            ranges.extend(days.iter().map(|day| (*day as f64 * DAY, DAY)));
        }
        if ranges.is_empty() { Err("A window needs hours or days.") } else { Ok(Some(Self { ranges, zone })) }
    }

    /// The seconds until it opens, which is zero while it is open. `local` counts from a Saturday's local midnight.
    pub fn opens_in(&self, local: f64) -> f64 {
        let wait = |(opens, length): &(f64, f64)| {
            let since_opening = (local - opens).rem_euclid(WEEK);
            if since_opening < *length { 0.0 } else { WEEK - since_opening }
        };
        self.ranges.iter().map(wait).fold(WEEK, f64::min)
    }
}

/// One day, or a range of them.
fn weekdays(word: &str) -> Option<Vec<usize>> {
    let word = word.to_ascii_lowercase();
    let day = |name: &str| DAYS.iter().position(|day| [*day, &day[..3]].contains(&name));
    let (first, last) = word.split_once('-').unwrap_or((&word, &word));
    let (first, last) = (day(first)?, day(last)?);
    Some((0..=(last + DAYS.len() - first) % DAYS.len()).map(|later| (first + later) % DAYS.len()).collect())
}

/// When a range opens, and its length. It runs into the next day if it closes before it opens.
fn hours(word: &str) -> Result<(f64, f64), &'static str> {
    let (opens, closes) = word.split_once('-').ok_or("A window needs two times with a hyphen between them.")?;
    let (opens, closes) = (time_of_day(opens)?, time_of_day(closes)?);
    if opens % DAY == closes {
        return Err("A window cannot open and close at the same time.");
    }
    Ok((opens, if closes > opens % DAY { closes - opens % DAY } else { closes + DAY - opens }))
}

fn time_of_day(text: &str) -> Result<f64, &'static str> {
    const PROBLEM: &str = "A time of day runs from 00:00 to 24:00.";
    let number = |digits: &str, fewest: usize| {
        let plain = (fewest..=2).contains(&digits.len()) && digits.bytes().all(|byte| byte.is_ascii_digit());
        digits.parse::<u32>().ok().filter(|_| plain).ok_or(PROBLEM)
    };
    let (hours, minutes) = text.split_once(':').ok_or(PROBLEM)?;
    let (hours, minutes) = (number(hours, 1)?, number(minutes, 2)?);
    let seconds = f64::from(hours * 3600 + minutes * 60);
    if minutes < 60 && seconds <= DAY { Ok(seconds) } else { Err(PROBLEM) }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `hour` counts from the start of a Saturday.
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
        assert_eq!([0.0, 2.0].map(|hour| hours_until_open("24:00-02:00", hour)), [0.0, 22.0]);
    }

    #[test]
    fn days_hold_for_the_hours_that_follow_them() {
        let (sunday, monday, friday) = (24.0, 48.0, 144.0);
        for (window, hour, wait) in [
            ("Mon-Fri 22:00-06:00", 5.0, 0.0),
            ("Mon-Fri 22:00-06:00", 6.0, 64.0),
            ("Mon-Fri 22:00-06:00", monday + 1.0, 21.0),
            ("mon-fri 22:00-06:00, 12:00-13:00, Sat-Sun", sunday + 23.0, 0.0),
            ("mon-fri 22:00-06:00, 12:00-13:00, Sat-Sun", monday + 1.0, 11.0),
            ("Sunday,Fri 01:00-02:00", monday, 97.0),
            ("Fri-Mon", friday - 1.0, 1.0),
            ("Fri-Mon", monday + 23.0, 0.0),
            ("01:00-02:00, 13:00-14:00", 2.0, 11.0),
        ] {
            assert_eq!(hours_until_open(window, hour), wait, "{window} at {hour}");
        }
    }

    #[test]
    fn a_time_zone_comes_last() {
        let zone = |text| Window::parse(text).unwrap().unwrap().zone;
        assert_eq!(zone("22:00-06:00 America/Port-au-Prince").as_deref(), Some("America/Port-au-Prince"));
        assert_eq!([zone("Sat UTC"), zone("22:00-06:00, Sat")], [Some("UTC".into()), None]);
    }

    #[test]
    fn other_forms_are_refused() {
        assert_eq!(Window::parse(" "), Ok(None));
        for text in ["22:00", "22-06", "25:00-06:00", "22:60-06:00", "1:5-2:00", "+1:00-2:00", "03:00-03:00", "a-b"] {
            assert!(Window::parse(text).is_err(), "{text}");
        }
        for text in ["UTC", "UTC 22:00-06:00", "Mo-Fr 22:00-06:00", "Mon-Fri-Sat 22:00-06:00"] {
            assert!(Window::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn whatever_parses_opens_within_a_week() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut parsed = 0;
        for _ in 0..20_000 {
            let mut text: Vec<char> = "Tue 22:30-06:00, Sat".chars().collect();
            for _ in 0..rng.usize(1..4) {
                let at = rng.usize(..text.len());
                text[at] = rng.choice("0123456789:-, é\0".chars().collect::<Vec<_>>()).unwrap();
            }
            if let Ok(Some(window)) = Window::parse(&text.into_iter().collect::<String>()) {
                parsed += 1;
                assert!((0.0..WEEK).contains(&window.opens_in(rng.f64() * 1e9)));
            }
        }
        assert!(parsed > 1000);
    }
}
