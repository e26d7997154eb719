//! The control socket.

use super::changes::{blocks, drain, reload, restart, rollback, transit};
use super::counters::{self, Since};
use super::listener::READER_PATIENCE;
use super::{capture, status};
use crate::daemon::access::Rights;
use crate::daemon::control::tasks::Daemon;
use crate::status::request::{MAX_BODY_BYTES, MAX_REQUEST_BYTES, Reply, Request};
use crate::status::{Answer, FilterView, Query, Step};
use anyhow::{Result, anyhow, bail, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

/// Those who may only read have as many of their own, so that they cannot lock the operator out.
const MOST_CLIENTS: usize = 64;
const REQUEST_PATIENCE: Duration = Duration::from_secs(5);
const BODY_PATIENCE: Duration = Duration::from_secs(60);

pub async fn serve(daemon: Rc<Daemon>, listener: UnixListener) {
    let (mut operators, mut readers) = (JoinSet::new(), JoinSet::new());
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let rights = daemon.access.rights_of(&stream);
        let clients = if rights == Some(Rights::All) { &mut operators } else { &mut readers };
        while clients.try_join_next().is_some() {}
        let refusal = match rights {
            Some(rights) if clients.len() < MOST_CLIENTS => {
                clients.spawn_local(converse(daemon.clone(), Client(stream), rights));
                continue;
            }
            Some(_) => format!("the router already has {MOST_CLIENTS} clients, which is the limit"),
            None => "run as root, as the router's user, or in the group of `control.read-group`".to_owned(),
        };
        let _ =
            stream.into_std().map(|stream| std::io::Write::write(&mut &stream, &Reply::<()>::Error(refusal).line()));
    }
}

struct Client(UnixStream);

fn parse<T: DeserializeOwned>(line: &[u8]) -> Result<T> {
    serde_json::from_slice(line)
        .map_err(|error| anyhow!("the router cannot read the request ({error}): is it another version?"))
}

impl Client {
    async fn line(&mut self, most: u64, patience: Duration) -> Result<Vec<u8>> {
        let (mut line, mut reader) = (Vec::new(), BufReader::new((&mut self.0).take(most)));
        let read = timeout(patience, reader.read_until(b'\n', &mut line)).await;
        read.map_err(|_| anyhow!("no request came in {} s", patience.as_secs()))??;
        ensure!((line.len() as u64) < most, "the request is longer than the limit of {most} bytes");
        Ok(line)
    }

    async fn request(&mut self, rights: Rights) -> Result<Request> {
        let request: Request = parse(&self.line(MAX_REQUEST_BYTES, REQUEST_PATIENCE).await?)?;
        ensure!(
            rights == Rights::All || request.only_reads(),
            "the group of `control.read-group` may only read, and sees neither packets nor secrets: run as root"
        );
        Ok(request)
    }

    async fn body<T: DeserializeOwned + Send + 'static>(&mut self) -> Result<T> {
        self.send(()).await?;
        let line = self.line(MAX_BODY_BYTES, BODY_PATIENCE).await?;
        tokio::task::spawn_blocking(move || parse(&line)).await?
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

async fn converse(daemon: Rc<Daemon>, mut client: Client, rights: Rights) {
    match client.request(rights).await {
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
            let outcome = answer(&daemon, request, &mut client, rights).await;
            client.end(outcome).await;
        }
        Err(error) => client.end(Err(error)).await,
    }
}

async fn answer(daemon: &Rc<Daemon>, request: Request, client: &mut Client, rights: Rights) -> Result<()> {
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
        Request::Reload { dry_run: true, sample_ms, .. } => {
            client.send(reload::rehearse(daemon, None, Duration::from_millis(sample_ms.into())).await?).await
        }
        Request::Reload { confirm, allows_resets, .. } => {
            client
                .send(reload::reload(daemon, confirm.map(|seconds| reload::Terms { seconds, allows_resets })).await?)
                .await
        }
        Request::Candidate { sample_ms } => {
            let source = client.body().await?;
            client.send(reload::rehearse(daemon, Some(source), Duration::from_millis(sample_ms.into())).await?).await
        }
        Request::Rollback { back, dry_run } => client.send(rollback::roll_back(daemon, back, dry_run).await?).await,
        Request::Rollbacks => {
            client
                .write(&Vec::from_iter(rollback::list(daemon).into_iter().flat_map(|it| Reply::Item(it).line())))
                .await
        }
        Request::KeptText(back) => client.send(rollback::source(daemon, back).await?.text()).await,
        Request::Status => {
            let mut status = status::read(daemon).await?;
            // An error quotes the file, and a mistyped line may hold a secret.
            if let (Some(error), Rights::Reading) = (&mut status.file_error, rights) {
                *error = format!("{} has a mistake, which only root is shown", status.config_file.display());
            }
            client.send(status).await
        }
        Request::Stacked(name) => client.send(drain::stacked(daemon, &name)?).await,
        Request::Drain(interface) => client.send(drain::drain(daemon, interface).await?).await,
        Request::Undrain(interface) => client.send(drain::undrain(daemon, interface).await?).await,
        Request::Transit(interface) => client.send(transit::read(daemon, interface).await?).await,
        Request::Block { for_ms } => {
            let prefixes = client.body().await?;
            client.send(blocks::block(daemon, prefixes, for_ms.map(Duration::from_millis)).await?).await
        }
        Request::Unblock => {
            let prefixes = client.body().await?;
            client.send(blocks::unblock(daemon, prefixes).await?).await
        }
        Request::Blocks(within) => client.write(&blocks::list(daemon, within).await?).await,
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
