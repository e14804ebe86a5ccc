title: Kalshi
engine: template
keys:
  rsa: {hash: [sha256], rsa_padding: [pss]}
options:
  payload_template: "{timestamp}{request_method}{path}"  # neither the query nor the body is signed
  headers_map: {signature: KALSHI-ACCESS-SIGNATURE, timestamp: KALSHI-ACCESS-TIMESTAMP, key_id: KALSHI-ACCESS-KEY}
  timespec: milliseconds
steps:
  - Create an API key in your account, with your own RSA public key or by importing the one that Kalshi makes, and give its id as key_id.
starter: |
  key_id: your-api-key-id
  base_url: https://demo-api.kalshi.co  # production is https://external-api.kalshi.com
cases:
  - key: rsa
    key_id: kid
    time: 1700000000
    method: POST
    url: https://demo-api.kalshi.co/trade-api/v2/portfolio/orders?unsigned=1
    body: '{"count": 1}'
    base: 1700000000000POST/trade-api/v2/portfolio/orders
    sends: {KALSHI-ACCESS-KEY: kid, KALSHI-ACCESS-TIMESTAMP: "1700000000000", KALSHI-ACCESS-SIGNATURE: ++//}
