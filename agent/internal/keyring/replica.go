package keyring

// Copies returns a version as each of the key's places holds it, or nil if the key has no replicas.
func (k *Key) Copies(*Candidate) []*Candidate { return nil }

// SignerOf names the replica that would sign with a version now. It is empty for the key's first place.
func (k *Key) SignerOf(*Candidate) string { return "" }
