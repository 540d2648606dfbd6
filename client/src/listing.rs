//! Merges the nodes' pages into one ordered listing.

use crate::driver::Pending;
use crate::{Bucket, Client, Error, ObjectInfo};
use bidcast_protocol::codec;
use bidcast_protocol::initiator::{Answer, Operation, PageRequest};
use bidcast_protocol::map::ClusterMap;
use bidcast_protocol::wire::Listed;
use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

/// The items that all sources together are asked for at a time.
const ITEMS_PER_ROUND: usize = 4096;

/// One lane of one node.
struct Source {
    request: PageRequest,
    items: VecDeque<ObjectInfo>,
    next_page: Option<Pending>,
}

/// A listing under way. It holds at most two pages from each node.
pub struct Listing {
    client: Client,
    sources: Vec<Source>,
    /// The first key of every source that has one.
    heads: BinaryHeap<Reverse<(String, usize)>>,
    /// The sources whose first key is not among the heads.
    unmerged: Vec<usize>,
}

impl Listing {
    pub(crate) fn new(bucket: &Bucket, map: &ClusterMap, prefix: &str) -> Self {
        let client = bucket.client.clone();
        let count = map.nodes().len() * map.lanes().count();
        let limit = u16::try_from(ITEMS_PER_ROUND / count).unwrap_or(u16::MAX).max(16);
        let source = |node, lane| {
            let (bucket, prefix) = (bucket.id, prefix.into());
            let request = PageRequest { node, lane, bucket, prefix, after: None, limit };
            let next_page = Some(client.start(Operation::List(request.clone())));
            Source { request, items: VecDeque::new(), next_page }
        };
        let nodes =
            map.nodes().iter().flat_map(|node| map.lanes().map(|lane| source(node.id, lane)));
        Self {
            sources: nodes.collect(),
            heads: BinaryHeap::new(),
            unmerged: (0..count).collect(),
            client,
        }
    }

    /// The next object, or `None` at the end. After an error, a further call tries again.
    pub async fn next(&mut self) -> Result<Option<ObjectInfo>, Error> {
        while let Some(&index) = self.unmerged.last() {
            let source = &mut self.sources[index];
            source.fill(&self.client).await?;
            self.heads.extend(source.items.front().map(|it| Reverse((it.key.clone(), index))));
            self.unmerged.pop();
        }
        let Some(Reverse((_, index))) = self.heads.pop() else { return Ok(None) };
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
        Ok(self.request.after.is_some())
    }
}
