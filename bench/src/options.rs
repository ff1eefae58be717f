//! The benchmark's command line.

use crate::parts::Part;

/// The share of the full sizes and durations to run with.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Scale(pub f64);

impl Scale {
    /// Below `least`, a measurement would mean nothing.
    pub fn of(self, full: u64, least: u64) -> u64 {
        ((full as f64 * self.0).round() as u64).max(least)
    }
}

pub struct Options {
    pub scale: Scale,
    pub parts: Vec<&'static Part>,
    pub update_docs: bool,
}

impl Options {
    pub fn parse(mut arguments: impl Iterator<Item = String>, parts: &'static [Part]) -> Result<Self, String> {
        let mut options = Self { scale: Scale(1.0), parts: Vec::new(), update_docs: false };
        while let Some(argument) = arguments.next() {
            match argument.as_str() {
                "--docs" => options.update_docs = true,
                "--scale" => {
                    let scale = arguments.next().and_then(|text| text.parse().ok());
                    let valid = scale.filter(|scale| *scale > 0.0 && *scale <= 10.0);
                    options.scale = Scale(valid.ok_or("--scale needs a number above 0 and at most 10")?);
                }
                name => {
                    let part = parts.iter().find(|part| part.name == name);
                    options.parts.push(part.ok_or(format!("\"{name}\" is neither an option nor a part"))?);
                }
            }
        }
        if options.parts.is_empty() {
            options.parts = parts.iter().collect();
        }
        Ok(options)
    }
}

pub fn usage(target: &str, parts: &[Part]) -> String {
    let parts: Vec<String> = parts.iter().map(|part| format!("  {:<11} {}", part.name, part.title)).collect();
    format!(
        "Usage: make {target} ARGS='[--scale SHARE] [--docs] [PART...]'

  --scale 0.1 run with a tenth of the sizes and durations
  --docs      also put the tables and the chart into docs/

Parts, all by default:
{}",
        parts.join("\n")
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::parts::PARTS;

    fn parse(line: &str) -> Result<Options, String> {
        Options::parse(line.split_whitespace().map(String::from), PARTS)
    }

    #[test]
    fn parts_and_scale_are_chosen() {
        let options = parse("wide --scale 0.1").unwrap();
        assert_eq!((options.parts.len(), options.parts[0].name), (1, "wide"));
        assert_eq!([options.scale.of(1000, 10), options.scale.of(50, 10)], [100, 10]);
        assert_eq!(parse("").unwrap().parts.len(), PARTS.len());
    }

    #[test]
    fn bad_arguments_are_named() {
        for line in ["--scale", "--scale 0", "--scale NaN", "--scale big"] {
            assert!(parse(line).err().unwrap().contains("--scale"), "{line}");
        }
        assert!(parse("narrow").err().unwrap().contains("\"narrow\""));
    }
}
