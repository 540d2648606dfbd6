//! Adding, draining and removing nodes, and how far the data has followed.

use crate::{Client, Error, NodeId, Status};
use bidcast_protocol::initiator::{Answer, Operation};
use bidcast_protocol::map::{Member, NodeChange, Role};

impl Client {
    /// Takes a node into the cluster. It may start before or after. Data then moves to it, until
    /// [`Status::is_at_rest`].
    pub async fn add_node(&self, member: Member) -> Result<(), Error> {
        self.change(NodeChange::Add(member)).await
    }

    /// Gives a node a role. One that is to hold no data is refused if that would lose any, or the
    /// voters' majority; or leave too few failure domains, unless the caller `accepts_fewer_copies`.
    pub async fn set_role(
        &self,
        node: NodeId,
        role: Role,
        accepts_fewer_copies: bool,
    ) -> Result<(), Error> {
        self.change(NodeChange::Assign { node, role, accepts_fewer_copies }).await
    }

    async fn change(&self, change: NodeChange) -> Result<(), Error> {
        let map = self.map().await?;
        match self.start(Operation::Change(change.clone())).await {
            Ok(Answer::Scheduled(_)) => Ok(()),
            Ok(_) => Err(Error::UnexpectedAnswer),
            // The last map may still tell why there is nobody to ask.
            Err(Error::NoLeader) => {
                Err(map.changed(&change).err().map_or(Error::NoLeader, Error::Objected))
            }
            Err(error) => Err(error),
        }
    }
}

impl Status {
    /// Whether all that was to move has moved, and every node that was to leave has left.
    pub fn is_at_rest(&self) -> bool {
        let (map, roster) = (&self.map, self.map.roster());
        let mut up = self.nodes.iter().filter(|it| map.is_up(it.member.id));
        let has_settled = |(member, role): (&Member, &Role)| match role {
            Role::Active | Role::Maintenance => true,
            Role::Draining => map.is_idle(member.id) && !roster.voters.contains(&member.id),
            Role::Removing | Role::Lost => false,
        };
        !roster.is_placing
            && roster.transit.is_none()
            && map.is_at_rest()
            && map.nodes().iter().zip(&roster.roles).all(has_settled)
            && up.all(|node| {
                node.problem.is_none()
                    && node.status.as_ref().is_some_and(|it| {
                        it.epoch == map.epoch()
                            && !it.progress.is_levelling
                            && !it.progress.is_sweeping
                    })
            })
    }

    /// The bytes that the nodes have copied for moves and repair, since each started.
    pub fn copied_bytes(&self) -> u64 {
        let statuses = self.nodes.iter().filter_map(|node| node.status.as_ref());
        statuses.fold(0, |sum, status| sum.saturating_add(status.progress.repaired_bytes))
    }

    /// About how much has yet to be copied, were the nodes that stay to end equally full.
    pub fn bytes_to_move(&self) -> u64 {
        let staying = self.nodes.iter().filter(|it| self.map.role(it.member.id).stays());
        let usages: Vec<_> = staying.filter_map(|it| Some(it.status.as_ref()?.usage)).collect();
        let statuses = self.nodes.iter().filter_map(|node| node.status.as_ref());
        let short: u128 = statuses.map(|it| u128::from(it.progress.chunks_short)).sum();
        let total =
            u128::from(self.stored_bytes()) + short * u128::from(self.map.settings().chunk_bytes);
        let capacity: u128 = usages.iter().map(|it| u128::from(it.capacity_bytes)).sum();
        let most = usages.iter().map(|it| it.live_bytes).max().unwrap_or(0);
        let lack = usages.iter().map(|it| {
            let share = total.saturating_mul(it.capacity_bytes.into()) / capacity.max(1);
            // No node has more than one copy of everything, and in a small cluster each has one.
            let share = match usages.len() <= self.map.copies() {
                true => most.into(),
                false => share.min(total / self.map.copies() as u128),
            };
            share.saturating_sub(it.live_bytes.into())
        });
        u64::try_from(lack.sum::<u128>()).unwrap_or(u64::MAX)
    }
}
