//! Serves `/metrics` on a thread of its own. A scrape asks the core for a snapshot through a
//! bounded queue, so the core's counters are plain numbers and it never waits.

mod series;
mod switch;

pub use series::{Snapshot, Tally};
pub use switch::{LoneSwitchSnapshot, SwitchSnapshot};

use anyhow::{Context, Result};
use crossbeam_queue::ArrayQueue;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use std::convert::Infallible;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Semaphore, oneshot};

const CONNECTIONS_MAX: usize = 64;
/// How long a connection may last. Each serves one request.
const CONNECTION_LIFE: Duration = Duration::from_secs(10);
const REQUEST_BYTES_MAX: usize = 16 << 10;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// A core's numbers at one moment.
pub trait Render: Send + 'static {
    /// The numbers in Prometheus's text format.
    fn render(&self) -> prometheus::Result<String>;
}

/// The scrapes that wait for the core.
#[derive(Clone)]
pub struct Scrapes(Arc<ArrayQueue<oneshot::Sender<Box<dyn Render>>>>);

impl Scrapes {
    /// Answers the scrapes that wait, if any do.
    pub fn answer<R: Render>(&self, mut snapshot: impl FnMut() -> R) {
        while let Some(scrape) = self.0.pop() {
            scrape.send(Box::new(snapshot())).ok();
        }
    }

    async fn snapshot(&self) -> Option<Box<dyn Render>> {
        let (sender, snapshot) = oneshot::channel();
        self.0.push(sender).ok()?;
        snapshot.await.ok()
    }
}

/// Listens on the socket that systemd's socket activation has passed, or else on `address`.
pub fn serve(address: SocketAddr) -> Result<Scrapes> {
    let passed = listenfd::ListenFd::from_env().take_tcp_listener(0)?;
    let listener = passed.map_or_else(|| TcpListener::bind(address), Ok);
    let listener = listener.with_context(|| format!("can't serve metrics on {address}"))?;
    tracing::info!("metrics are at http://{}/metrics", listener.local_addr()?);
    listener.set_nonblocking(true)?;

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
    let scrapes = Scrapes(Arc::new(ArrayQueue::new(CONNECTIONS_MAX)));
    let server = accept(listener, scrapes.clone());
    std::thread::Builder::new().name("metrics".into()).spawn(move || runtime.block_on(server))?;
    Ok(scrapes)
}

async fn accept(listener: tokio::net::TcpListener, scrapes: Scrapes) {
    let permits = Arc::new(Semaphore::new(CONNECTIONS_MAX));
    while let Ok(permit) = permits.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        let scrapes = scrapes.clone();
        tokio::spawn(async move {
            let mut http = http1::Builder::new();
            let service = service_fn(|request| respond(request, &scrapes));
            let connection = http
                .keep_alive(false)
                .max_buf_size(REQUEST_BYTES_MAX)
                .serve_connection(TokioIo::new(stream), service);
            tokio::time::timeout(CONNECTION_LIFE, connection).await.ok();
            drop(permit);
        });
    }
}

async fn respond<B>(
    request: Request<B>,
    scrapes: &Scrapes,
) -> Result<Response<String>, Infallible> {
    let (status, body) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/metrics") => {
            match scrapes.snapshot().await.map(|it| it.render()) {
                Some(Ok(text)) => (StatusCode::OK, text),
                Some(Err(error)) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
                None => (StatusCode::SERVICE_UNAVAILABLE, "the core is not answering\n".into()),
            }
        }
        (_, "/metrics") => (StatusCode::METHOD_NOT_ALLOWED, "use GET\n".into()),
        _ => (StatusCode::NOT_FOUND, "try /metrics\n".into()),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(prometheus::TEXT_FORMAT));
    Ok(response)
}
