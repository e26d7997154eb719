//! Forwarding over veth, beside the peers.

pub fn run(_: &mut crate::report::Report) -> anyhow::Result<()> {
    anyhow::bail!("this suite is not available yet")
}
