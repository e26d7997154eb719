//! The lines that `doctor` prints, each with its grade and its remedy.

use crate::status::printable;
use serde_json::{Value, json};

#[derive(Default)]
pub struct Findings {
    text: String,
    entries: Vec<Value>,
    failures: usize,
}

impl Findings {
    fn add(&mut self, grade: &str, subject: &str, finding: &str, remedy: &str) {
        let advice = Some(remedy).filter(|remedy| !remedy.is_empty());
        self.entries
            .push(json!({"grade": grade.to_lowercase(), "subject": subject, "finding": finding, "remedy": advice}));
        self.text += &format!("{grade:5} {:11} {}\n", printable(subject), printable(finding));
        if !remedy.is_empty() {
            self.text += &format!("{:17} -> {}\n", "", printable(remedy));
        }
    }

    pub fn good(&mut self, subject: &str, finding: &str) {
        self.add("ok", subject, finding, "");
    }

    /// The router runs, but not as well as it could.
    pub fn advise(&mut self, subject: &str, finding: &str, remedy: &str) {
        self.add("note", subject, finding, remedy);
    }

    pub fn fail(&mut self, subject: &str, finding: &str, remedy: &str) {
        self.failures += 1;
        self.add("FAIL", subject, finding, remedy);
    }

    pub fn print(&self) -> anyhow::Result<()> {
        crate::cli::output::report(&self.entries, &self.text)
    }

    pub fn failures(&self) -> usize {
        self.failures
    }
}
