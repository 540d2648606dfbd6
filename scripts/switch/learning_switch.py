"""A learning switch for os-ken: an outside controller for scripts/switch/interop."""

from typing import Any

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.ofproto import ofproto_v1_3 as protocol
from os_ken.ofproto import ofproto_v1_3_parser as parser


def add_rule(switch: Any, priority: int, port: int, **fields: str) -> None:
    """Sends what matches `fields` to `port`."""
    output = parser.OFPActionOutput(port, protocol.OFPCML_NO_BUFFER)
    apply = parser.OFPInstructionActions(protocol.OFPIT_APPLY_ACTIONS, [output])
    match = parser.OFPMatch(**fields)
    switch.send_msg(parser.OFPFlowMod(switch, priority=priority, match=match, instructions=[apply]))


class LearningSwitch(OSKenApp):
    """Floods a frame unless it knows the destination, which then gets a rule."""

    OFP_VERSIONS = (protocol.OFP_VERSION,)

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.ports: dict[str, int] = {}

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def greet(self, event: Any) -> None:
        """Asks for every frame that no rule matches."""
        add_rule(event.msg.datapath, 0, protocol.OFPP_CONTROLLER)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def forward(self, event: Any) -> None:
        """Learns from a frame, and sends it on."""
        switch, frame, in_port = event.msg.datapath, event.msg.data, event.msg.match["in_port"]
        destination, source = frame[:6].hex(":"), frame[6:12].hex(":")
        self.ports[source] = in_port
        port = self.ports.get(destination, protocol.OFPP_FLOOD)
        if port != protocol.OFPP_FLOOD:
            add_rule(switch, 1, port, eth_src=source, eth_dst=destination)
        actions = [parser.OFPActionOutput(port)]
        switch.send_msg(
            parser.OFPPacketOut(switch, protocol.OFP_NO_BUFFER, in_port, actions, frame)
        )
