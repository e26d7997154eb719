//! Serving the page and its data. Another site must be able neither to read them nor to make the router work.

use super::board::Board;
use super::history::HOUR;
use super::questions::{self, Parameters};
use super::watch::date;
use crate::cli::client::Socket;
use anyhow::Result;
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::http::uri::Authority;
use hyper::server::conn::http1;
use hyper::{Method, Request, Response, StatusCode, header};
use hyper_util::rt::{TokioIo, TokioTimer};
use serde_json::{Value, json};
use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;

const MOST_CONNECTIONS: usize = 128;
/// That the router works on at one time.
const MOST_QUESTIONS: usize = 2;
const MOST_REQUEST_BYTES: usize = 32 << 10;
const PATIENCE: Duration = Duration::from_secs(10);
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

macro_rules! files {
    ($($name:literal),*) => {
        [$((concat!("/", $name), include_str!(concat!("../../../web/page/", $name)))),*]
    };
}

const FILES: &[(&str, &str)] = &files![
    "index.html",
    "icon.svg",
    "style.css",
    "api.js",
    "charts.js",
    "dom.js",
    "format.js",
    "inspector.js",
    "main.js",
    "map.js",
    "panels.js",
    "viewport.js"
];
const KINDS: [(&str, &str); 4] =
    [(".html", "text/html"), (".svg", "image/svg+xml"), (".css", "text/css"), (".js", "text/javascript")];

pub struct Site {
    socket: Arc<Socket>,
    board: Arc<Board>,
    hosts: Vec<String>,
    questions: Arc<Semaphore>,
}

/// Its status, its type and its body.
type Answer = (StatusCode, &'static str, Bytes);

fn data(value: &impl serde::Serialize) -> Answer {
    (StatusCode::OK, "application/json", serde_json::to_vec(value).unwrap_or_default().into())
}

fn refusal(status: StatusCode, cause: &str) -> Answer {
    (status, "application/json", data(&json!({"error": cause})).2)
}

impl Site {
    pub fn new(socket: Arc<Socket>, board: Arc<Board>, hosts: Vec<String>) -> Self {
        Self { socket, board, hosts, questions: Semaphore::new(MOST_QUESTIONS).into() }
    }

    /// Anybody can make a name of theirs lead here, and their scripts could then read the page.
    fn is_own(&self, host: &str, local: IpAddr) -> bool {
        let address = host.trim_matches(['[', ']']).parse::<IpAddr>().map(|it| it.to_canonical());
        address.is_ok_and(|it| it.is_loopback() || it == local.to_canonical())
            || ["localhost"]
                .into_iter()
                .chain(self.hosts.iter().map(String::as_str))
                .any(|name| name.eq_ignore_ascii_case(host))
    }

    async fn ask(&self, question: fn(&Socket, &Parameters) -> Result<Value>, parameters: Parameters) -> Answer {
        let Ok(Ok(permit)) = tokio::time::timeout(PATIENCE, self.questions.clone().acquire_owned()).await else {
            return refusal(StatusCode::SERVICE_UNAVAILABLE, "the router is still working on earlier questions");
        };
        let socket = self.socket.clone();
        match tokio::task::spawn_blocking(move || (question(&socket, &parameters), permit).0)
            .await
            .unwrap_or_else(|error| Err(error.into()))
        {
            Ok(value) => data(&value),
            Err(error) => refusal(StatusCode::BAD_REQUEST, &format!("{error:#}")),
        }
    }

    async fn answer(&self, request: Request<Incoming>, local: IpAddr) -> Answer {
        let (path, headers) = (request.uri().path(), request.headers());
        let host = headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
        if !host.is_some_and(|host| self.is_own(host.host(), local)) {
            return refusal(
                StatusCode::FORBIDDEN,
                "the page is not served under this name: add it with `crowfly web --host NAME`",
            );
        } else if ![Method::GET, Method::HEAD].contains(request.method()) {
            return refusal(StatusCode::METHOD_NOT_ALLOWED, "the page can only be read");
        } else if path != "/"
            && headers.get("sec-fetch-site").is_some_and(|site| site != "same-origin" && site != "none")
        {
            return refusal(StatusCode::FORBIDDEN, "another site has asked for this");
        }
        let parameters = Parameters::from_iter(
            form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes()).into_owned(),
        );
        match path {
            "/api/state" => {
                let mut board = self.board.lock();
                board.asked_at = Some(Instant::now());
                data(&board.state)
            }
            "/api/maps" => data(&self.board.lock().maps),
            "/api/history" => {
                let seconds = parameters.get("seconds").and_then(|it| it.parse().ok()).unwrap_or(HOUR);
                data(&self.board.lock().history.graph(
                    parameters.get("interface").map_or("", |it| it),
                    date().as_secs(),
                    seconds,
                ))
            }
            "/api/explain" => self.ask(questions::explain, parameters).await,
            "/api/what-if" => self.ask(questions::what_if, parameters).await,
            _ => {
                let file = FILES.iter().find(|(name, _)| *name == if path == "/" { "/index.html" } else { path });
                let typed =
                    file.and_then(|(name, text)| Some((KINDS.iter().find(|(end, _)| name.ends_with(end))?.1, *text)));
                typed.map_or_else(
                    || refusal(StatusCode::NOT_FOUND, "there is no such page"),
                    |(kind, text)| (StatusCode::OK, kind, text.into()),
                )
            }
        }
    }

    async fn respond(&self, request: Request<Incoming>, local: IpAddr) -> hyper::http::Result<Response<Full<Bytes>>> {
        let (status, kind, body) = self.answer(request, local).await;
        Response::builder()
            .status(status)
            .header(header::CONTENT_TYPE, format!("{kind}; charset=utf-8"))
            .header(header::CONTENT_SECURITY_POLICY, POLICY)
            .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
            .header(header::CACHE_CONTROL, "no-store")
            .body(body.into())
    }
}

pub async fn serve(listener: TcpListener, site: Site) -> Result<()> {
    let (site, mut connections) = (Arc::new(site), VecDeque::<JoinHandle<()>>::new());
    loop {
        let Ok((local, stream)) =
            listener.accept().await.and_then(|(stream, _)| Ok((stream.local_addr()?.ip(), stream)))
        else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        connections.retain(|connection| !connection.is_finished());
        // A browser just connects again, so clients that idle cannot keep one out.
        if connections.len() == MOST_CONNECTIONS {
            connections.pop_front().inspect(JoinHandle::abort);
        }
        let site = site.clone();
        connections.push_back(tokio::spawn(async move {
            let (service, mut builder) =
                (hyper::service::service_fn(|request| site.respond(request, local)), http1::Builder::new());
            builder
                .timer(TokioTimer::new())
                .header_read_timeout(PATIENCE)
                .max_buf_size(MOST_REQUEST_BYTES)
                .half_close(true);
            let _ = builder.serve_connection(TokioIo::new(stream), service).await;
        }));
        tokio::task::yield_now().await;
    }
}
