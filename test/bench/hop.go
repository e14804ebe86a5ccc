package main

import (
	"net"
	"runtime"

	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/internal/testrig/keytest"
)

const maxPacket = 4 * kilobyte

// overHop has another process sign, in one socket round trip.
func overHop(module *floorProcess) direct {
	lanes := make(chan net.Conn, sessionCount)
	for range sessionCount {
		lanes <- keytest.Must(net.Dial("unixpacket", module.address))
	}
	return func(input []byte) algorithm.Signature {
		lane := <-lanes
		defer func() { lanes <- lane; runtime.KeepAlive(module) }() // collecting it would close its lifeline
		keytest.Must(lane.Write(input))
		answer := make([]byte, 512)
		return algorithm.Signature{Bytes: answer[:keytest.Must(lane.Read(answer))], Form: algorithm.Raw}
	}
}

func serveHop(listener net.Listener, sign direct) {
	for {
		lane := keytest.Must(listener.Accept())
		go func() {
			for input := make([]byte, maxPacket); ; {
				n, err := lane.Read(input)
				if err != nil {
					return
				}
				_, _ = lane.Write(sign(input[:n]).Bytes)
			}
		}()
	}
}
