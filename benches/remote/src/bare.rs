//! NATS alone, at its best: a runtime of one thread a side, thousands of publications in
//! flight, and a consumer that acknowledges nothing.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use async_nats::jetstream::{self, consumer::pull::OrderedConfig, stream};
use crossmem_harness::payload;
use futures_util::StreamExt;
use tokio::runtime::{Builder, Runtime};

use crate::{CALL_BYTES, POST_BYTES, POSTS_PER_ROUND};

const CALLS: &str = "bare.call";
const POSTS: &str = "bare.post";
const ROUND_ENDS: &str = "bare.end";
/// Just under the client's own limit.
const IN_FLIGHT: usize = 4096;

fn runtime() -> Result<Runtime> {
    Ok(Builder::new_current_thread().enable_all().build()?)
}

fn message(len: usize, value: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    payload::write(&mut bytes, value);
    bytes
}

pub fn serve(url: &str) -> Result<()> {
    runtime()?.block_on(async {
        let client = async_nats::connect(url).await?;
        let mut calls = client.subscribe(CALLS).await?;
        let config = stream::Config {
            name: "bare".into(),
            subjects: vec![POSTS.into()],
            ..Default::default()
        };
        let stream = jetstream::new(client.clone()).create_stream(config).await?;
        let mut posts = stream.create_consumer(OrderedConfig::default()).await?.messages().await?;
        println!();
        let answer = async {
            while let Some(call) = calls.next().await {
                let reply = message(CALL_BYTES, payload::read(&call.payload));
                client.publish(call.reply.context("a call has no inbox")?, reply.into()).await?;
            }
            Ok(())
        };
        let take = async {
            for expected in (0..POSTS_PER_ROUND).cycle() {
                let post = posts.next().await.context("the consumer has ended")??;
                ensure!(payload::read(&post.payload) == expected, "a post is lost or repeated");
                if expected == POSTS_PER_ROUND - 1 {
                    client.publish(ROUND_ENDS, Default::default()).await?;
                }
            }
            Ok(())
        };
        tokio::try_join!(answer, take).map(drop)
    })
}

pub struct Sender {
    client: async_nats::Client,
    runtime: Runtime,
}

impl Sender {
    pub fn connect(url: &str) -> Result<Self> {
        let runtime = runtime()?;
        Ok(Self { client: runtime.block_on(async_nats::connect(url))?, runtime })
    }

    /// Gives the nanoseconds per call.
    pub fn time_calls(&self, length: Duration) -> Result<f64> {
        self.runtime.block_on(async {
            let (started, mut count) = (Instant::now(), 0);
            while started.elapsed() < length {
                let reply = self.client.request(CALLS, message(CALL_BYTES, count).into()).await?;
                ensure!(payload::read(&reply.payload) == count, "a reply does not match");
                count += 1;
            }
            Ok(started.elapsed().as_nanos() as f64 / count as f64)
        })
    }

    /// Returns once the subscriber has had them.
    pub fn post(&self, count: u64) -> Result<()> {
        self.runtime.block_on(async {
            let mut ends = self.client.subscribe(ROUND_ENDS).await?;
            let (jetstream, mut acks) = (jetstream::new(self.client.clone()), VecDeque::new());
            for value in 0..count {
                acks.push_back(jetstream.publish(POSTS, message(POST_BYTES, value).into()).await?);
                while acks.len() > if value + 1 < count { IN_FLIGHT } else { 0 } {
                    acks.pop_front().context("there is one")?.await?;
                }
            }
            ends.next().await.map(drop).context("the subscription has ended")
        })
    }
}
