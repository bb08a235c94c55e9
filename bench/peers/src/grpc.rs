//! gRPC (tonic) with no TLS and no protobuf: unary calls, or one stream each way.

use std::convert::Infallible;
use std::future::ready;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use amo_bench_kit::{Client, Contact, End, Ends, Pattern, Responder, Take};
use anyhow::{Context, Result};
use bytes::{Buf, BufMut, Bytes};
use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, Stream, StreamExt, TryStreamExt};
use http::uri::PathAndQuery;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::task::coop::unconstrained;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::body::Body;
use tonic::client::Grpc;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Endpoint, Server};
use tonic::{Request, Response, Status, Streaming};
use tower::service_fn;

use crate::reactor::Reactor;

pub const ENDS: Ends = Ends { serve, connect };
const CALL: &str = "/bench.Bench/Call";
const STREAM: &str = "/bench.Bench/Stream";
const WINDOW: u32 = 512 << 20;
const FRAME: u32 = 1 << 20;

/// A codec that passes bytes through unchanged.
struct Raw;

impl Codec for Raw {
    type Encode = Bytes;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Raw {
    type Item = Bytes;
    type Error = Status;

    fn encode(&mut self, item: Bytes, to: &mut EncodeBuf<'_>) -> Result<(), Status> {
        to.put_slice(&item);
        Ok(())
    }
}

impl Decoder for Raw {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, from: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(from.copy_to_bytes(from.remaining())))
    }
}

async fn route(
    responder: Arc<Mutex<Responder>>,
    request: http::Request<Body>,
) -> http::Response<Body> {
    let answer = move |message: Bytes| {
        let mut responder = responder.lock().expect("no thread has panicked");
        responder.answer(&message).map(|answer| message.slice_ref(answer))
    };
    let mut grpc = tonic::server::Grpc::new(Raw);
    if request.uri().path() == CALL {
        let call = move |call: Request<Bytes>| {
            ready(Ok(Response::new(answer(call.into_inner()).unwrap_or_default())))
        };
        return grpc.unary(service_fn(call), request).await;
    }
    let stream = move |stream: Request<Streaming<Bytes>>| {
        let answer = answer.clone();
        let answers = stream.into_inner().try_filter_map(move |it| ready(Ok(answer(it))));
        ready(Ok(Response::new(answers)))
    };
    grpc.streaming(service_fn(stream), request).await
}

fn serve(end: End) -> Result<()> {
    Reactor::new()?.run(async {
        let incoming = TcpIncoming::bind(end.here(0))?.with_nodelay(Some(true));
        let responder =
            Arc::new(Mutex::new(end.ready(Contact::port(incoming.local_addr()?.port()))?));
        let service = service_fn(move |it| route(responder.clone(), it).map(Ok::<_, Infallible>));
        let server = Server::builder()
            .initial_stream_window_size(WINDOW)
            .initial_connection_window_size(WINDOW)
            .max_frame_size(FRAME);
        Ok(server.serve_with_incoming(service, incoming).await?)
    })
}

fn connect(end: &mut End, contact: Contact) -> Result<Box<dyn Client>> {
    let endpoint = Endpoint::from_shared(format!("http://{}", end.there(contact.port)))?
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(WINDOW)
        .max_frame_size(FRAME);
    let reactor = Reactor::new()?;
    let mut grpc = Grpc::new(reactor.run(endpoint.connect())?);
    if end.load().pattern != Pattern::Stream {
        return Ok(Box::new(Calls { grpc, calls: FuturesUnordered::new(), reactor }));
    }
    let (messages, queue) = unbounded_channel();
    let request = Request::new(UnboundedReceiverStream::new(queue));
    reactor.run(grpc.ready())?;
    let answers = reactor.run(grpc.streaming(request, PathAndQuery::from_static(STREAM), Raw))?;
    Ok(Box::new(Streams { messages, answers: answers.into_inner(), reactor }))
}

fn receive<E: Into<anyhow::Error>>(
    reactor: &Reactor,
    answers: &mut (impl Stream<Item = Result<Bytes, E>> + Unpin),
    until: Option<Instant>,
    take: Take<'_>,
) -> Result<()> {
    let all_ready = async {
        let mut next = Some(answers.next().await.context("the answers have ended")?);
        while let Some(answer) = next {
            take(&answer.map_err(Into::into)?);
            next = answers.next().now_or_never().flatten();
        }
        Ok(())
    };
    // A call that Tokio puts off for having used its budget is never woken once `block_on` returns.
    reactor.run_until(until, unconstrained(all_ready))?.unwrap_or(Ok(()))
}

struct Calls {
    grpc: Grpc<Channel>,
    calls: FuturesUnordered<LocalBoxFuture<'static, Result<Bytes>>>,
    reactor: Reactor,
}

impl Client for Calls {
    fn send(&mut self, _: usize, message: &[u8]) -> Result<()> {
        let (mut grpc, request) =
            (self.grpc.clone(), Request::new(Bytes::copy_from_slice(message)));
        self.calls.push(Box::pin(async move {
            grpc.ready().await?;
            Ok(grpc.unary(request, PathAndQuery::from_static(CALL), Raw).await?.into_inner())
        }));
        Ok(())
    }

    fn receive(&mut self, until: Option<Instant>, take: Take<'_>) -> Result<()> {
        let mut answers = self.calls.by_ref().chain(futures_util::stream::pending());
        receive(&self.reactor, &mut answers, until, take)
    }
}

struct Streams {
    messages: UnboundedSender<Bytes>,
    answers: Streaming<Bytes>,
    reactor: Reactor,
}

impl Client for Streams {
    fn send(&mut self, _: usize, message: &[u8]) -> Result<()> {
        Ok(self.messages.send(Bytes::copy_from_slice(message))?)
    }

    fn receive(&mut self, until: Option<Instant>, take: Take<'_>) -> Result<()> {
        receive(&self.reactor, &mut self.answers, until, take)
    }
}
