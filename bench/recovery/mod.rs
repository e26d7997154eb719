//! Recovery.

pub fn run(_: &mut crate::report::Report) -> anyhow::Result<()> {
    anyhow::bail!("this suite is not available yet")
}

pub fn run_million(_: &mut crate::report::Report) -> anyhow::Result<()> {
    anyhow::bail!("this suite is not available yet")
}
