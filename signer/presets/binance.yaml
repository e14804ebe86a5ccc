title: Binance
engine: template
keys:
  ed25519: {}
  rsa: {hash: [sha256], rsa_padding: [pkcs1]}
  hmac: {hash: [sha256]}
secret_key_id: true
options:
  payload_template: "{query}{payload}"  # neither the method nor the path is signed
  set_query: {timestamp: "{timestamp}"}
  signature_to: query:signature
  headers_map: {timestamp: "", key_id: X-MBX-APIKEY}
  timespec: milliseconds
  hmac_encoding: hex
  reformat_json: false
steps:
  - Make an Ed25519 key, and create a self-generated API key with the PEM from `sidesign keys KEY_URI --format pem`.
  - Give that API key as key_id. Send each request to the url that comes back, which has the time and the signature.
starter: |
  key_id: {env: BINANCE_API_KEY}
  base_url: https://testnet.binance.vision  # production is https://api.binance.com
cases:
  - key: hmac
    key_id: api-key
    time: 1700000000
    method: POST
    url: https://api.binance.com/api/v3/order?symbol=LTCBTC&timestamp=1
    body: side=BUY
    base: symbol=LTCBTC&timestamp=1700000000000side=BUY
    sends: {X-MBX-APIKEY: api-key}
    sends_url: https://api.binance.com/api/v3/order?symbol=LTCBTC&timestamp=1700000000000&signature=fbefff
  - key: ed25519
    key_id: api-key
    time: 1700000000
    method: GET
    url: https://api.binance.com/api/v3/account
    base: timestamp=1700000000000
    sends_url: https://api.binance.com/api/v3/account?timestamp=1700000000000&signature=%2B%2B%2F%2F
