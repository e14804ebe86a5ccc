socket: agent.sock
socket_mode: "0600"
admin: 127.0.0.1:9464
limits: {max_body: 1MiB, timeout: 5s, upstream_timeout: 1m, in_flight: 8MiB, connections: 100, queue: 50, replay_entries: 1000}

keys:
  aws: {uri: awskms:alias/payouts, refresh: 1m, grace: 10m, region: eu-west-1, endpoint: "http://127.0.0.1:1", concurrency: 32, self_check: first}
  gcp: {uri: gcpkms:projects/p/locations/l/keyRings/r/cryptoKeys/k, select: newest}
  hsm: {uri: "pkcs11:token=t;object=o?module-path=/lib/module.so&pin-source=file:pin", sessions: 4}
  theirs: {uri: file:theirs.pem}
  secret: {uri: "file:secret?type=hmac"}

schemes:
  acme:
    title: Acme
    engine: rfc9421
    keys: {p256: {hash: [sha256], ecdsa_format: [raw]}}
    options: {label: acme, components: ["@method", "@path"], params: [created, keyid], max_skew: 1m}

profiles:
  straitsx:
    scheme: straitsx
    key: aws
    key_id: {tag: straitsx-key-id}
    base_url: https://api.straitsx.com
    headers:
      X-Plain: 007
      X-From-Env: {env: SIDESIGN_TEST_UNSET}
      X-From-File: {file: absent}
    options: {}
    allow: {uids: [1000], methods: [GET, post], urls: [https://api.straitsx.com/v1/fx/]}
    rate: {per_second: 0.5, burst: 100}
    proxy: unix:proxy.sock
  blox: {scheme: blox, key: hsm, key_id: {derive: evm_address}, options: {hash: eip191, ecdsa_format: recoverable01, backdate: 1s}}
  fintecture: {scheme: fintecture, key: gcp, key_id: {env: SIDESIGN_TEST_UNSET}, base_url: https://api.fintecture.com, proxy: 127.0.0.1:8081}
  offblocks: {scheme: offblocks, key: hsm, key_id: {file: absent}}
  boxo: {scheme: boxo, verify_keys: [theirs, secret], options: {client_id: c, timespec: milliseconds, use_nonce: true, sort_keys: true}}
  own:
    scheme: acme
    key: gcp
    key_id: {by_fingerprint: {9f2c9f2c9f2c9f2c9f2c9f2c9f2c9f2c9f2c9f2c9f2c9f2c9f2c9f2c9f2c9f2c: one}}
