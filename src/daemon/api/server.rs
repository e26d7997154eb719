//! The control socket.

use super::capture;
use super::changes::{reload, restart};
use super::counters::{self, Since};
use super::listener::READER_PATIENCE;
use crate::daemon::control::tasks::Daemon;
use crate::status::request::{MAX_REQUEST_BYTES, Reply, Request};
use crate::status::{Answer, FilterView, Query, Step};
use anyhow::{Result, anyhow, bail, ensure};
use serde::Serialize;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

const MOST_CLIENTS: usize = 64;
const REQUEST_PATIENCE: Duration = Duration::from_secs(5);

pub async fn serve(daemon: Rc<Daemon>, listener: UnixListener) {
    let mut clients = JoinSet::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        while clients.try_join_next().is_some() {}
        if clients.len() < MOST_CLIENTS {
            clients.spawn_local(converse(daemon.clone(), Client(stream)));
        } else {
            let refusal =
                Reply::<()>::Error(format!("the router already has {MOST_CLIENTS} clients, which is the limit")).line();
            let _ = stream.into_std().map(|stream| std::io::Write::write(&mut &stream, &refusal));
        }
    }
}

struct Client(UnixStream);

impl Client {
    async fn request(&mut self) -> Result<Request> {
        let (mut line, mut reader) = (Vec::new(), BufReader::new((&mut self.0).take(MAX_REQUEST_BYTES)));
        let read = timeout(REQUEST_PATIENCE, reader.read_until(b'\n', &mut line)).await;
        read.map_err(|_| anyhow!("no request came in {} s", REQUEST_PATIENCE.as_secs()))??;
        ensure!(
            (line.len() as u64) < MAX_REQUEST_BYTES,
            "the request is longer than the limit of {MAX_REQUEST_BYTES} bytes"
        );
        serde_json::from_slice(&line)
            .map_err(|error| anyhow!("the router cannot read the request ({error}): is it another version?"))
    }

    async fn write(&mut self, bytes: &[u8]) -> Result<()> {
        Ok(timeout(READER_PATIENCE, self.0.write_all(bytes)).await??)
    }

    async fn send(&mut self, item: impl Serialize) -> Result<()> {
        self.write(&Reply::Item(item).line()).await
    }

    async fn end(&mut self, outcome: Result<()>) {
        let reply = outcome.map_or_else(|error| Reply::Error(format!("{error:#}")), |()| Reply::<()>::End);
        let _ = timeout(REQUEST_PATIENCE, self.write(&reply.line())).await;
    }
}

async fn converse(daemon: Rc<Daemon>, mut client: Client) {
    match client.request().await {
        Ok(Request::Capture(selection)) => {
            let _ = client.0.into_std().map(|stream| capture::start(&daemon.control.borrow(), selection, stream));
        }
        Ok(Request::Talkers(watching)) => _ = client.0.into_std().map(|stream| daemon.sampler.watch(stream, watching)),
        Ok(Request::Restart { exit }) => match restart::announce(&daemon, !exit).await {
            Ok(is_graceful) => {
                let _ = client.send(is_graceful).await;
                client.end(Ok(())).await;
                // Left open, so that the client sees the very moment at which this process goes.
                std::mem::forget(client.0.into_std());
                restart::finish(&daemon, is_graceful, !exit);
            }
            Err(error) => client.end(Err(error)).await,
        },
        Ok(request) => {
            let outcome = answer(&daemon, request, &mut client).await;
            client.end(outcome).await;
        }
        Err(error) => client.end(Err(error)).await,
    }
}

async fn answer(daemon: &Rc<Daemon>, request: Request, client: &mut Client) -> Result<()> {
    match request {
        Request::Query(query) => stream(daemon, query, client).await,
        Request::Counters => client.send(counters::read(daemon, Since::Cleared).await?).await,
        Request::Config => {
            // A million static routes would hold up the hellos.
            let config = daemon.control.borrow().router.config.clone();
            client.write(&tokio::task::spawn_blocking(move || Reply::Item(config.to_json()).line()).await?).await
        }
        Request::Filters => {
            let (config, hits) = counters::filter_hits(daemon, Since::Cleared).await?;
            let lines =
                move || Vec::from_iter(FilterView::all(&config, hits).flat_map(|view| Reply::Item(view).line()));
            client.write(&tokio::task::spawn_blocking(lines).await?).await
        }
        Request::ClearCounters => counters::clear(daemon).await,
        Request::ClearNeighbor(wanted) => {
            let count: usize = daemon.change(|control| {
                let is_wanted = |_: &_, neighbor: &crate::ospf::Neighbor| {
                    wanted.is_none_or(|wanted| {
                        [neighbor.address(), IpAddr::V4(neighbor.router_id().into())].contains(&wanted)
                    })
                };
                control
                    .router
                    .ospf_mut()
                    .map(|ospf| ospf.reset_neighbors(control.clock.now(), "cleared by the operator", is_wanted))
                    .sum()
            });
            client.send(count).await
        }
        Request::Reload { dry_run, confirm } => client.send(reload::reload(daemon, dry_run, confirm).await?).await,
        Request::HasFallenBack => {
            let is_settled = daemon.tasks.lock().await.confirmed.is_settled();
            client.send(!is_settled).await
        }
        Request::Confirm => reload::confirm(daemon).await,
        Request::Restart { .. } | Request::Capture(_) | Request::Talkers(_) => {
            bail!("this request takes the whole connection")
        }
    }
}

/// The next slice is made only when the last has been read, and the router takes a turn between them.
async fn stream(daemon: &Daemon, query: Query, client: &mut Client) -> Result<()> {
    let mut answer = Answer::new(query);
    loop {
        let step = {
            let control = daemon.control.borrow();
            answer.step(&control.router, &*control, control.clock.now()).map_err(anyhow::Error::msg)?
        };
        let is_done = matches!(step, Step::Done(_));
        let (Step::More(items) | Step::Done(items)) = step;
        client.write(&Vec::from_iter(items.into_iter().flat_map(|item| Reply::Item(item).line()))).await?;
        if is_done {
            return Ok(());
        }
        tokio::task::yield_now().await;
    }
}
