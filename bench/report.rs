//! Collects figures and targets, and writes them as a table and as JSON.

use serde::Serialize;

#[derive(Clone, Debug, Serialize)]
pub struct Figure {
    /// Figures under one measure are compared with each other.
    pub measure: String,
    pub subject: String,
    pub unit: String,
    pub median: f64,
    pub least: f64,
    pub most: f64,
    pub runs: usize,
}

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Clone, Debug, Serialize)]
pub struct Target {
    pub name: String,
    pub measured: f64,
    pub bound: Bound,
    pub met: bool,
}

#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub notes: Vec<String>,
    pub figures: Vec<Figure>,
    pub targets: Vec<Target>,
}

impl Report {
    /// Records the runs of one subject, and returns their median.
    pub fn figure(&mut self, measure: &str, subject: &str, unit: &str, runs: &[f64]) -> f64 {
        let mut sorted = runs.to_vec();
        sorted.sort_by(f64::total_cmp);
        let (least, most) = (sorted[0], sorted[sorted.len() - 1]);
        let median = f64::midpoint(sorted[(sorted.len() - 1) / 2], sorted[sorted.len() / 2]);
        eprintln!("{measure}: {subject}: {} {unit}", rounded(median));
        let (measure, subject, unit) = (measure.to_owned(), subject.to_owned(), unit.to_owned());
        self.figures.push(Figure { measure, subject, unit, median, least, most, runs: runs.len() });
        median
    }

    pub fn target(&mut self, name: &str, measured: f64, bound: Bound) {
        let met = match bound {
            Bound::AtLeast(least) => measured >= least,
            Bound::AtMost(most) => measured <= most,
        };
        self.targets.push(Target { name: name.to_owned(), measured, bound, met });
    }

    /// The median of each round's own ratio, as a machine's speed can drift by more than a target's margin.
    pub fn ratio_by_rounds(&mut self, name: &str, ours: &[f64], peers: &[f64]) -> f64 {
        let ratios: Vec<_> = ours.iter().zip(peers).map(|(ours, peer)| ours / peer).collect();
        self.figure(name, "the ratio within a round", "×", &ratios)
    }

    pub fn target_by_rounds(&mut self, name: &str, ours: &[f64], peers: &[f64], bound: Bound) {
        let median = self.ratio_by_rounds(name, ours, peers);
        self.target(name, median, bound);
    }

    /// Something that the reader must know, such as what could not be run.
    pub fn note(&mut self, note: impl Into<String>) {
        let note = note.into();
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    pub fn markdown(&self) -> String {
        let mut text = String::from("| Measure | Subject | Median | Least to most | Runs |\n|---|---|---|---|---|\n");
        for Figure { measure, subject, unit, median, least, most, runs } in &self.figures {
            text += &format!(
                "| {measure} | {subject} | {} {unit} | {} to {} | {runs} |\n",
                rounded(*median),
                rounded(*least),
                rounded(*most)
            );
        }
        text += "\n| Target | Measured | Bound | Met |\n|---|---|---|---|\n";
        for Target { name, measured, bound, met } in &self.targets {
            let bound = match bound {
                Bound::AtLeast(least) => format!("≥ {}", rounded(*least)),
                Bound::AtMost(most) => format!("≤ {}", rounded(*most)),
            };
            text += &format!("| {name} | {} | {bound} | {} |\n", rounded(*measured), if *met { "yes" } else { "NO" });
        }
        self.notes.iter().fold(text, |text, note| format!("{text}\n{note}\n"))
    }
}

/// To three significant digits.
pub fn rounded(value: f64) -> String {
    let decimals = if value == 0.0 { 0.0 } else { (2.0 - value.abs().log10().floor()).clamp(0.0, 6.0) };
    format!("{value:.*}", decimals as usize)
}
