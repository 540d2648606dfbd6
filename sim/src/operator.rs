//! What an operator does to a [`World`].

use crate::World;
use crate::world::LOOK_EVERY;
use bidcast_client::{Chore, Client, Error, Role, Stage, Status};
use bidcast_protocol::ids::NodeId;
use bidcast_protocol::time::Duration;

impl World {
    /// Runs a round of garbage collection to its end.
    pub fn collect_garbage(&mut self, client: &Client) -> Result<(), Error> {
        let client = client.clone();
        self.finish(async move { client.collect_garbage().await })
    }

    /// Runs a scrub to its end.
    pub fn scrub(&mut self, client: &Client) -> Result<(), Error> {
        let client = client.clone();
        self.finish(async move { client.scrub().await })
    }

    fn finish(
        &mut self,
        chore: impl Future<Output = Result<Chore, Error>> + 'static,
    ) -> Result<(), Error> {
        let timer = self.timer();
        self.block_on(async move {
            let chore = chore.await?;
            while chore.stage().await? != Stage::Done {
                timer.sleep(LOOK_EVERY).await;
            }
            Ok(())
        })
    }

    /// Starts a spare machine with a disk of `disk_bytes`, and adds it to the cluster.
    pub fn add_node(&mut self, client: &Client, disk_bytes: u64) -> Result<NodeId, Error> {
        let (client, member) = (client.clone(), self.install(disk_bytes));
        self.block_on(async move { client.add_node(member.clone()).await.map(|()| member.id) })
    }

    /// Gives a node a role, with no loss of copies.
    pub fn set_role(&mut self, client: &Client, node: NodeId, role: Role) -> Result<(), Error> {
        let client = client.clone();
        self.block_on(async move { client.set_role(node, role, false).await })
    }

    /// The cluster's state, as a client finds it.
    pub fn status(&mut self, client: &Client) -> Result<Status, Error> {
        let client = client.clone();
        self.block_on(async move { client.status().await })
    }

    /// Runs until every node that runs is up, and nothing is left to move.
    ///
    /// # Panics
    /// If that takes more than a minute.
    pub fn await_rest(&mut self, client: &Client) -> Result<Status, Error> {
        let limit = self.now() + Duration::from_secs(60);
        loop {
            self.run_for(LOOK_EVERY);
            let status = self.status(client)?;
            let mut running = status.map.nodes().iter().filter(|it| self.node(it.id).is_some());
            if status.is_at_rest() && running.all(|it| status.map.is_up(it.id)) {
                return Ok(status);
            }
            assert!(self.now() < limit, "the cluster doesn't come to rest: {status:#?}");
        }
    }
}
