//! Places nodes so that distance on the page follows distance in hops, and no two overlap.
//!
//! Stress is lowered by stochastic gradient descent (Zheng, Pawar and Goodman's method), with a
//! fixed seed, so one network always gives one picture.

use std::collections::VecDeque;

pub type Point = [f64; 2];

const ROUNDS: i32 = 30;
/// Pairs to look at over all attempts. A small graph gets several, and keeps the best.
const EFFORT: usize = 100_000;
const MOST_ATTEMPTS: usize = 8;
const SETTLING_ROUNDS: usize = 120;

/// `sizes` are widths and heights. `hop` is the length that a link should have.
pub fn place(sizes: &[Point], links: &[(usize, usize)], hop: f64) -> Vec<Point> {
    let mut pairs = hop_counts(sizes.len(), links);
    let mut random = fastrand::Rng::with_seed(1);
    let attempts = (EFFORT / pairs.len().max(1)).clamp(1, MOST_ATTEMPTS);
    let tried = (0..attempts).map(|_| descend(sizes.len(), &mut pairs, &mut random));
    let mut points = tried.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, points)| points).unwrap_or_default();
    lay_flat(&mut points, hop);
    for _ in 0..SETTLING_ROUNDS {
        clear_links(&mut points, sizes, links);
        separate(&mut points, sizes);
    }
    // Spreading out a little in each round makes sure that this ends.
    while separate(&mut points, sizes) {
        points.iter_mut().flatten().for_each(|coordinate| *coordinate *= 1.005);
    }
    points
}

/// Every pair with its distance. Parts that no link joins are kept just beyond the farthest.
fn hop_counts(count: usize, links: &[(usize, usize)]) -> Vec<(u32, u32, f32)> {
    let mut adjacent = vec![Vec::new(); count];
    for &(a, b) in links {
        adjacent[a].push(b);
        adjacent[b].push(a);
    }
    // A hub's links are longer, to make room around it.
    let room = |node: usize| (adjacent[node].len() as f32 / 5.0).sqrt().max(1.0) / 2.0;
    let mut pairs = Vec::new();
    for source in 0..count {
        let (mut hops, mut queue) = (vec![f32::NAN; count], VecDeque::from([source]));
        hops[source] = 0.0;
        while let Some(near) = queue.pop_front() {
            for &far in &adjacent[near] {
                if hops[far].is_nan() {
                    hops[far] = hops[near] + room(near) + room(far);
                    queue.push_back(far);
                }
            }
        }
        pairs.extend((0..source).map(|other| (source as u32, other as u32, hops[other])));
    }
    let beyond = pairs.iter().map(|pair| pair.2).fold(1.0, f32::max) * 0.7 + 1.0;
    pairs.iter_mut().filter(|pair| pair.2.is_nan()).for_each(|pair| pair.2 = beyond);
    pairs
}

/// One attempt from a random start: its stress, and its points.
fn descend(count: usize, pairs: &mut [(u32, u32, f32)], random: &mut fastrand::Rng) -> (f64, Vec<Point>) {
    let mut points: Vec<Point> = (0..count).map(|_| [random.f64(), random.f64()]).collect();
    let first_step = f64::from(pairs.iter().map(|pair| pair.2).fold(1.0, f32::max)).powi(2);
    let mut stress = 0.0;
    for round in 0..ROUNDS {
        let step = first_step * (0.02 / first_step).powf(f64::from(round) / f64::from(ROUNDS - 1));
        random.shuffle(pairs);
        stress = 0.0;
        for &(a, b, wanted) in pairs.iter() {
            let (a, b, wanted) = (a as usize, b as usize, f64::from(wanted));
            let gap = difference(points[a], points[b]);
            let actual = length(gap).max(1e-9);
            let pull = (step / (wanted * wanted)).min(1.0) * (actual - wanted) / (2.0 * actual);
            shift(&mut points[a], gap, -pull);
            shift(&mut points[b], gap, pull);
            stress += ((actual - wanted) / wanted).powi(2);
        }
    }
    (stress, points)
}

pub fn difference(a: Point, b: Point) -> Point {
    [a[0] - b[0], a[1] - b[1]]
}

pub fn length([x, y]: Point) -> f64 {
    (x * x + y * y).sqrt()
}

fn shift(point: &mut Point, direction: Point, amount: f64) {
    *point = [point[0] + direction[0] * amount, point[1] + direction[1] * amount];
}

/// Scales to the page, with the long axis lying along it.
fn lay_flat(points: &mut [Point], scale: f64) {
    let centre = [0, 1].map(|axis| points.iter().map(|point| point[axis]).sum::<f64>() / points.len() as f64);
    points.iter_mut().for_each(|point| *point = difference(*point, centre));
    let moment = |term: fn(&Point) -> f64| points.iter().map(term).sum::<f64>();
    let (sin, cos) = (moment(|[x, y]| 2.0 * x * y).atan2(moment(|[x, y]| x * x - y * y)) / 2.0).sin_cos();
    for [x, y] in points {
        (*x, *y) = ((*x * cos + *y * sin) * scale, (*y * cos - *x * sin) * scale * 0.8);
    }
}

/// Nudges nodes off links that are not theirs, where they would seem to be joined.
fn clear_links(points: &mut [Point], sizes: &[Point], links: &[(usize, usize)]) {
    for &(a, b) in links {
        let along = difference(points[b], points[a]);
        let span = length(along).max(1e-9);
        let normal = [-along[1] / span, along[0] / span];
        for node in (0..points.len()).filter(|node| ![a, b].contains(node)) {
            let offset = difference(points[node], points[a]);
            let (ahead, aside) =
                (offset[0] * normal[1] - offset[1] * normal[0], offset[0] * normal[0] + offset[1] * normal[1]);
            let reach = (sizes[node][0] * normal[0].abs() + sizes[node][1] * normal[1].abs()) / 2.0 + 8.0;
            if (0.0..span).contains(&ahead) && aside.abs() < reach {
                shift(&mut points[node], normal, (reach - aside.abs()).min(4.0).copysign(aside));
            }
        }
    }
}

/// Pushes overlapping boxes apart. Returns whether any were.
fn separate(points: &mut [Point], sizes: &[Point]) -> bool {
    const MARGIN: f64 = 30.0;
    let mut moved = false;
    for a in 0..points.len() {
        for b in 0..a {
            let gap = difference(points[a], points[b]);
            let overlap = [0, 1].map(|axis| (sizes[a][axis] + sizes[b][axis]) / 2.0 + MARGIN - gap[axis].abs());
            if overlap[0] > 0.0 && overlap[1] > 0.0 {
                let axis = usize::from(overlap[1] < overlap[0]);
                let push = (overlap[axis] / 2.0 + 0.5).copysign(gap[axis]);
                points[a][axis] += push;
                points[b][axis] -= push;
                moved = true;
            }
        }
    }
    moved
}
