//! Merges the nodes' pages into one ordered listing.

use crate::driver::Pending;
use crate::{Bucket, Client, Error, ObjectInfo};
use bidcast_protocol::codec;
use bidcast_protocol::initiator::{Answer, Operation, PageRequest};
use bidcast_protocol::wire::Listed;
use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, VecDeque};

/// The items that all sources together are asked for at a time.
const ITEMS_PER_ROUND: usize = 4096;

/// One lane of one node.
struct Source {
    request: PageRequest,
    items: VecDeque<ObjectInfo>,
    next_page: Option<Pending>,
    /// The most items that are yet wanted of it, if there is a bound.
    wanted: Option<usize>,
}

/// A listing under way. It holds at most two pages from each node.
pub struct Listing {
    bucket: Bucket,
    prefix: String,
    /// The last key that was handed out. Under a new map, it goes on from there.
    after: Option<String>,
    /// The most keys that are yet to be handed out, if there is a bound.
    wanted: Option<u16>,
    sources: Vec<Source>,
    /// The first key of every source that has one.
    heads: BinaryHeap<Reverse<(String, usize)>>,
    /// The sources whose first key is not among the heads.
    unmerged: Vec<usize>,
}

impl Listing {
    /// Shares the keys after `after` out among the primaries of the present map.
    pub(crate) async fn new(
        bucket: Bucket,
        prefix: String,
        after: Option<String>,
        wanted: Option<u16>,
    ) -> Result<Self, Error> {
        let map = bucket.client.map().await?;
        let mut nodes = BTreeSet::new();
        for (partition, view) in map.views() {
            // Asking a node that is down waits for a better map.
            let node = view.primary.unwrap_or_else(|| map.absentee(partition));
            if view.primary.is_none() && map.is_up(node) {
                return Err(Error::Unavailable(node));
            }
            nodes.insert(node);
        }
        let count = nodes.len() * map.lanes().count();
        let limit = u16::try_from(ITEMS_PER_ROUND / count).unwrap_or(u16::MAX).max(16);
        let limit = wanted.map_or(limit, |wanted| wanted.min(limit));
        let source = |node, lane| {
            let (epoch, prefix, after) = (map.epoch(), prefix.clone(), after.clone());
            let request =
                PageRequest { epoch, node, lane, bucket: bucket.id, prefix, after, limit };
            let next_page = Some(bucket.client.start(Operation::List(request.clone())));
            Source { request, items: VecDeque::new(), next_page, wanted: wanted.map(usize::from) }
        };
        let sources = nodes
            .iter()
            .flat_map(|&node| map.lanes().map(move |lane| source(node, lane)))
            .collect();
        Ok(Self {
            sources,
            heads: BinaryHeap::new(),
            unmerged: (0..count).collect(),
            bucket,
            prefix,
            after,
            wanted,
        })
    }

    /// The next object, or `None` at the end. After an error, a further call tries again.
    pub async fn next(&mut self) -> Result<Option<ObjectInfo>, Error> {
        if self.wanted == Some(0) {
            return Ok(None);
        }
        while let Some(&index) = self.unmerged.last() {
            let source = &mut self.sources[index];
            match source.fill(&self.bucket.client).await {
                Err(Error::MapChanged) => {
                    *self = Self::new(
                        self.bucket.clone(),
                        self.prefix.clone(),
                        self.after.clone(),
                        self.wanted,
                    )
                    .await?;
                    continue;
                }
                filled => filled?,
            }
            self.heads.extend(source.items.front().map(|it| Reverse((it.key.clone(), index))));
            self.unmerged.pop();
        }
        let Some(Reverse((key, index))) = self.heads.pop() else { return Ok(None) };
        (self.after, self.wanted) = (Some(key), self.wanted.map(|it| it - 1));
        self.unmerged.push(index);
        Ok(self.sources[index].items.pop_front())
    }

    /// All that is left.
    pub async fn collect(mut self) -> Result<Vec<ObjectInfo>, Error> {
        let mut all = Vec::new();
        while let Some(info) = self.next().await? {
            all.push(info);
        }
        Ok(all)
    }
}

impl Source {
    /// Waits until there is an item, or none is left.
    async fn fill(&mut self, client: &Client) -> Result<(), Error> {
        while self.items.is_empty()
            && let Some(page) = &mut self.next_page
        {
            let has_more = page.await.and_then(|answer| self.take(answer));
            let wants_page = !matches!(has_more, Ok(false));
            self.next_page =
                wants_page.then(|| client.start(Operation::List(self.request.clone())));
            has_more?;
        }
        Ok(())
    }

    fn take(&mut self, answer: Answer) -> Result<bool, Error> {
        let Answer::Page(items, resume_after) = answer else { return Err(Error::UnexpectedAnswer) };
        let info = |it: Listed| ObjectInfo::new(it.name.into(), it.version, it.summary);
        self.items =
            codec::unpack("listing", &items).map(|it| it.map(info)).collect::<Result<_, _>>()?;
        self.request.after = resume_after;
        self.wanted = self.wanted.map(|it| it.saturating_sub(self.items.len()));
        Ok(self.request.after.is_some() && self.wanted != Some(0))
    }
}
