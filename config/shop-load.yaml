# eropsar load --config config/shop.yaml
# Buyers pay while visitors browse and the back office keeps the shop busy with slow work.
version: 1
proto: ../examples/shop/shop.proto
duration: 10s
warmup: 1s

clients:
  - id: load-buyer
    priority: 1
    rate: 20
    calls:
      - method: Checkout
        data:
          customerId: "customer-{{int 1 1000}}"
          items: [{ productId: "{{int 1 1000}}", quantity: "{{int 1 3}}" }]

  - id: load-visitor
    priority: 5
    rate: 20
    ramp: [{ to: 100, over: 5s }]
    arrivals: poisson
    calls:
      - { method: Search, weight: 4, data: { text: "{{pick lamp kettle tent blue}}" } }
      - { method: GetProduct, weight: 4, data: { productId: "{{int 1 1000}}" } }
      - { method: ListOrders, data: { customerId: "customer-{{int 1 1000}}" } }
      - method: AddToCart
        data: { customerId: "customer-{{int 1 1000}}", productId: "{{int 1 50}}", quantity: 1 }

  - id: load-back-office
    priority: 9
    concurrency: 1
    think: 200ms
    order: listed
    calls:
      - { method: Reprice, data: { category: tea, percent: "{{int -10 10}}", durationMs: 20 } }
      - { method: SalesReport }

thresholds:
  - errors = 0 for priority 1
  - sheds = 0 for priority 1
