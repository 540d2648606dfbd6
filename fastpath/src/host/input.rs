//! The way in: filters a frame, and answers it or hands it up.

use std::net::SocketAddrV4;

use bidcast_packet::ethernet::{self, Ethernet};
use bidcast_packet::icmp::{self, Echo};
use bidcast_packet::igmp::{self, Igmp};
use bidcast_packet::ipv4::{self, Ipv4};
use bidcast_packet::{Header, MacAddress, arp::Arp, udp::Udp, vlan::Vlan};
use bidcast_protocol::map::Rings;
use bidcast_protocol::time::Instant;

use super::{Datagram, DropReason, Host};
use crate::port::Port;

impl<P: Port> Host<P> {
    pub(super) fn handle_frame<'f>(
        &mut self,
        now: Instant,
        frame: &'f [u8],
    ) -> Result<Option<Datagram<'f>>, DropReason> {
        let (ethernet, rest) = Ethernet::parse(frame)?;
        if ethernet.source == self.link.mac {
            return Err(DropReason::OwnFrame);
        }
        if !ethernet.source.is_unicast() {
            return Err(DropReason::Malformed);
        }
        let is_for_ring = self.link.rings.is_some() && ethernet.destination.0 == Rings::MAC;
        if ethernet.destination != self.link.mac
            && ethernet.destination.is_unicast()
            && !is_for_ring
        {
            return Err(DropReason::OtherHost);
        }
        let (vlan, ether_type, packet) = match ethernet.ether_type.get() {
            ethernet::VLAN => {
                let (tag, packet) = Vlan::parse(rest)?;
                (tag.id(), tag.ether_type.get(), packet)
            }
            ether_type => (0, ether_type, rest),
        };
        if vlan != self.link.config.vlan.unwrap_or(0) {
            return Err(DropReason::OtherVlan);
        }
        match ether_type {
            ethernet::IPV4 => self.handle_ipv4(now, ethernet, packet),
            ethernet::ARP => {
                self.neighbours.handle(&mut self.link, now, Arp::parse(packet)?.0)?;
                Ok(None)
            }
            _ => Err(DropReason::Unsupported),
        }
    }

    fn handle_ipv4<'f>(
        &mut self,
        now: Instant,
        ethernet: &Ethernet,
        packet: &'f [u8],
    ) -> Result<Option<Datagram<'f>>, DropReason> {
        // The port may have cut such a packet short, so this comes before parsing.
        if packet.len() > self.link.config.mtu.into() {
            return Err(DropReason::OverMtu);
        }
        let (ip, payload) = Ipv4::parse(packet)?;
        self.check_destination(ethernet.destination, ip)?;
        if ip.is_fragment() {
            return Err(DropReason::Fragment);
        }
        match ip.protocol {
            // A switch queries from 0.0.0.0, so IGMP's source isn't checked.
            ipv4::IGMP => self.handle_igmp(now, payload).map(|()| None),
            _ if !self.link.config.is_host(ip.source()) => Err(DropReason::Malformed),
            ipv4::UDP => {
                let (udp, payload) = Udp::parse(payload)?;
                self.link.counters.datagrams_received += 1;
                self.link.counters.payload_received_bytes += payload.len() as u64;
                Ok(Some(Datagram {
                    source: SocketAddrV4::new(ip.source(), udp.source_port.get()),
                    source_mac: ethernet.source,
                    destination: SocketAddrV4::new(ip.destination(), udp.destination_port.get()),
                    payload,
                }))
            }
            ipv4::ICMP => self.handle_icmp(ethernet.source, ip, payload).map(|()| None),
            _ => Err(DropReason::Unsupported),
        }
    }

    /// Thirty-two groups share each MAC address, so both addresses must match.
    fn check_destination(&self, mac: MacAddress, ip: &Ipv4) -> Result<(), DropReason> {
        let address = ip.destination();
        if !address.is_multicast() {
            let ours = address == self.link.config.address && mac == self.link.mac;
            let is_for_ring = || {
                let rings = self.link.rings.filter(|_| ip.protocol == ipv4::UDP);
                rings.is_some_and(|(rings, _)| rings.contain(address))
            };
            return (ours || is_for_ring()).then_some(()).ok_or(DropReason::OtherHost);
        }
        let wanted = self.groups.contains(address)
            || (address == igmp::ALL_HOSTS && ip.protocol == ipv4::IGMP);
        // Some switches deliver a group as one unicast frame to each member.
        let addressed = mac == MacAddress::of_group(address) || mac == self.link.mac;
        (wanted && addressed).then_some(()).ok_or(DropReason::OtherGroup)
    }

    fn handle_igmp(&mut self, now: Instant, message: &[u8]) -> Result<(), DropReason> {
        let (header, tail) = Igmp::parse(message)?;
        if header.kind == igmp::QUERY {
            self.link.counters.igmp_queries_received += 1;
            self.groups.handle_query(now, header, tail);
        }
        Ok(())
    }

    /// Answers to the MAC address that asked, and as bulk data, so that pings take neither
    /// neighbour entries nor the room kept for control messages.
    fn handle_icmp(
        &mut self,
        from: MacAddress,
        ip: &Ipv4,
        message: &[u8],
    ) -> Result<(), DropReason> {
        let (echo, payload) = Echo::parse(message)?;
        if echo.kind != icmp::ECHO_REQUEST || ip.destination().is_multicast() {
            return Err(DropReason::Unsupported);
        }
        if self.link.bulk_room() == 0 {
            return Err(DropReason::QueueFull);
        }
        let message_bytes = u16::try_from(message.len()).map_err(|_| DropReason::OverMtu)?;
        let ip = Ipv4::new(ip.destination(), ip.source(), ipv4::ICMP, message_bytes);
        let reply =
            Echo::new(icmp::ECHO_REPLY, echo.identifier.get(), echo.sequence.get(), payload);
        let sent = self.link.send(from, ethernet::IPV4, Ipv4::BYTES + message.len(), |buffer| {
            reply.emit(ip.with_checksum().emit(buffer)?)?.copy_from_slice(payload);
            Ok(())
        });
        self.link.counters.echo_replies_sent += u64::from(sent);
        Ok(())
    }
}
