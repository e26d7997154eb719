//! The version of the running kernel.

/// The major and minor number, which compare as arrays do.
pub type Version = [u32; 2];

/// Such as `6.12.43+deb13-amd64`.
pub fn release() -> String {
    std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default().trim().to_owned()
}

pub fn running() -> Version {
    let release = release();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|part| part.parse().unwrap_or(0));
    std::array::from_fn(|_| numbers.next().unwrap_or(0))
}
