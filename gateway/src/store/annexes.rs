//! Reading and deleting a batch's annexes: its parts and its bookmark.

use std::collections::BTreeSet;
use std::slice::from_ref;

use anyhow::Result;
use async_nats::jetstream::message::StreamMessage;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use serde::de::IgnoredAny;

use super::Store;
use crate::subjects;
use crate::wire::{self, BatchHeader, BatchName};

const BOOKMARK: &str = "bookmark";
const DELETIONS_AT_ONCE: usize = 32;

#[derive(Serialize)]
struct Deletion {
    seq: u64,
    no_erase: bool,
}

impl Store {
    /// With the size, as parts that were cut to another must not be mixed in.
    pub(super) fn part(&self, header: &BatchHeader, index: u32) -> String {
        subjects::annex(&self.node, header.name, &format!("{}-{index}", header.part_bytes))
    }

    /// The payload of a batch that lies in parts, or `None` if one is gone. It notes their places.
    pub async fn join_parts(
        &self,
        header: &BatchHeader,
        places: &mut Vec<u64>,
    ) -> Result<Option<Bytes>> {
        let Some(stream) = self.stream_unless_empty().await? else { return Ok(None) };
        let mut payload = Vec::new();
        for index in 0..header.parts {
            let subject = self.part(header, index);
            let part = self.if_found(stream.get_last_raw_message_by_subject(&subject)).await?;
            let Some(part) = part else { return Ok(None) };
            payload.extend_from_slice(&part.payload);
            places.push(part.sequence);
        }
        Ok(Some(payload.into()))
    }

    /// Notes how many of a batch's posts have been processed, for whichever gateway goes on.
    pub async fn set_bookmark(&self, name: BatchName, processed: usize) -> Result<()> {
        let id = format!("{:x}-{}-{BOOKMARK}-{processed}", name.link, name.number);
        let subject = subjects::annex(&self.node, name, BOOKMARK);
        self.publish(subject, &id, wire::encode(&processed, &[])).await.map(drop)
    }

    pub async fn bookmark(&self, name: BatchName) -> Result<Option<usize>> {
        let bookmark = self.last_on(&subjects::annex(&self.node, name, BOOKMARK)).await?;
        Ok(bookmark.and_then(|bookmark| Some(wire::decode(&bookmark.payload).ok()?.0)))
    }

    /// Those whose places are not known must be fetched first.
    ///
    /// It goes one by one, as NATS 2.9 goes on charging an account for what is purged by subject.
    pub async fn delete_annexes(&self, name: BatchName, known_places: &[u64]) -> Result<()> {
        let request = format!("STREAM.MSG.DELETE.{}", subjects::stream(&self.node));
        let delete = async |seq| {
            let (request, deletion) = (request.clone(), Deletion { seq, no_erase: true });
            let deleted = self.broker.jetstream.request::<_, _, IgnoredAny>(request, &deletion);
            anyhow::Ok(self.broker.in_time(deleted).await?.map(drop)?)
        };
        let (all, mut below) = (subjects::annex(&self.node, name, "*"), u64::MAX);
        while let Some(last) = self.last_on(&all).await?.filter(|last| last.sequence < below) {
            below = last.sequence;
            // A broker that has lost messages gives their places to others.
            let are_valid = known_places.iter().max() == Some(&below);
            let places = stream::iter(if are_valid { known_places } else { from_ref(&below) });
            places
                .map(|&place| Ok(place))
                .try_for_each_concurrent(DELETIONS_AT_ONCE, &delete)
                .await?;
        }
        // NATS 2.9 finds none of a subject's messages once the latest is gone.
        if let Some(stream) = self.stream_unless_empty().await? {
            self.broker.in_time(stream.purge().filter(all)).await??;
        }
        Ok(())
    }

    /// Deletes the parts that gateways have left when they ended in the middle of a batch.
    pub(super) async fn delete_orphans(&self) -> Result<()> {
        let annexes = self.subjects_in_use(subjects::annexes(&self.node)).await?;
        let names = annexes.iter().filter_map(|subject| subjects::batch_of_annex(subject));
        for name in BTreeSet::from_iter(names) {
            // Its link listens there while it runs, and never answers.
            let asked =
                self.broker.ask(subjects::confirmations(name.link).into(), Bytes::new()).await;
            let has_ended = matches!(self.broker.in_time(asked.answer()).await, Ok(None));
            // Only now, as its last act may have been to complete the batch.
            if has_ended
                && self.subjects_in_use(subjects::all_batches(&self.node)).await?.is_empty()
            {
                tracing::info!("deleting the parts of a post whose gateway did not finish it");
                self.delete_annexes(name, &[]).await?;
            }
        }
        Ok(())
    }

    async fn last_on(&self, subject: &str) -> Result<Option<StreamMessage>> {
        let Some(stream) = self.stream_unless_empty().await? else { return Ok(None) };
        self.if_found(stream.get_last_raw_message_by_subject(subject)).await
    }
}
