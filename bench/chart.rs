//! The figures as an SVG bar chart: a panel for each measure that compares several subjects.

use crate::report::{Figure, Report, rounded};

const LABELS: f64 = 300.0;
const BARS: f64 = 380.0;
const ROW: usize = 20;

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn bar(figure: &Figure, longest: f64, y: usize) -> String {
    let x = |value: f64| LABELS + BARS * value / longest;
    let colour = if figure.subject.starts_with("crowfly") { "#1f6feb" } else { "#9aa4af" };
    format!(
        "<g transform='translate(0 {y})'><text x='{}' y='13' text-anchor='end'>{}</text>\
         <rect x='{LABELS}' y='2' width='{:.1}' height='14' fill='{colour}'/><path d='M{:.1} 9H{:.1}' stroke='#24292f'/>\
         <text x='{:.1}' y='13'>{} {}</text></g>\n",
        LABELS - 8.0,
        escaped(&figure.subject),
        (x(figure.median) - LABELS).max(1.0),
        x(figure.least),
        x(figure.most),
        x(figure.most) + 6.0,
        rounded(figure.median),
        escaped(&figure.unit),
    )
}

/// A bar is a median, and the line on it runs from the least to the most.
pub fn svg(report: &Report) -> String {
    let (mut body, mut y, mut drawn) = (String::new(), 0, Vec::new());
    for Figure { measure, .. } in &report.figures {
        let figures: Vec<_> = report.figures.iter().filter(|figure| figure.measure == *measure).collect();
        if figures.len() < 2 || drawn.contains(&measure) {
            continue;
        }
        drawn.push(measure);
        body += &format!("<text x='10' y='{}' font-weight='bold'>{}</text>\n", y + 26, escaped(measure));
        y += 34;
        let longest = figures.iter().map(|figure| figure.most).fold(f64::MIN_POSITIVE, f64::max);
        for figure in figures {
            body += &bar(figure, longest, y);
            y += ROW;
        }
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='880' height='{}' font-family='sans-serif' font-size='12'>\n\
         <rect width='100%' height='100%' fill='white'/>\n{body}</svg>\n",
        y + ROW
    )
}
