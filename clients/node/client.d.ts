/** Money is in micros, millionths of the currency's unit: 12.5 is 12_500_000. */
export type Micros = number;

/** Null and undefined are missing. Give an id of over 15 digits as a string or a bigint. */
export type FeatureValue = number | bigint | boolean | string | null | undefined;

export interface Options {
  /** A name that resolves to several servers is balanced over them all. */
  engines?: string | readonly string[];
  controllers?: string | readonly string[];
  /** For each gRPC call with its retries. By default 2,000, and 15,000 for a report. */
  timeoutMs?: number;
  reportTimeoutMs?: number;
  /** Give a customer the baseline, in place of an error, when no engine answers. */
  fallback?: boolean;
  /** The backend key, if the servers have keys. */
  key?: string;
  /** PEM to check servers against. It turns TLS on. */
  authority?: string | Uint8Array;
  /** PEM, for mutual TLS. */
  certificate?: string | Uint8Array;
  privateKey?: string | Uint8Array;
  /** The name to expect in a server's certificate, if not the host dialled. */
  serverName?: string;
}

export interface Customer<F = Record<string, FeatureValue>> {
  customerId: string;
  features?: { readonly [Name in keyof F]: FeatureValue } | ReadonlyMap<string, FeatureValue>;
  /** The order before any discount. */
  basketMicros?: Micros;
  /** That of the customer's last offer, which is shown again until it expires. */
  offerToken?: string;
  /** All that the customer may get. Empty means any. */
  eligibleCoupons?: readonly string[];
  eligiblePricesMicros?: readonly Micros[];
}

/** What to show and apply. A term of 0 is absent. */
export interface Coupon {
  name: string;
  percentOff: number;
  amountOffMicros: Micros;
  maxDiscountMicros: Micros;
  minBasketMicros: Micros;
  sendCostMicros: Micros;
  appliesTo: string;
}

export interface Offer {
  /** Empty for a fallback, whose sale is not reported. */
  token: string;
  couponName: string;
  /** Null for a fallback in a city that the client has never reached. */
  terms: Coupon | null;
  /** What the coupon leaves of the list price or the basket; null if neither is known. */
  priceMicros: Micros | null;
  couponMicros: Micros | null;
  reason:
    | "allocated"
    | "shadow"
    | "paused"
    | "cap_reached"
    | "stale"
    | "unplanned"
    | "outside_campaign"
    | "fallback"
    | "unspecified";
  /** For a fallback, the error that it stands in for; otherwise empty. */
  cause: string;
  expiresAt: Date;
  shownAgain: boolean;
  arm: string;
  modelVersion: string;
  lambda: number;
  conversion: number;
}

export interface City {
  features: { name: string; kind: "numeric" | "categorical"; vocabulary: string[] }[];
  form: "list_price" | "basket" | "amount" | "none";
  coupons: Coupon[];
  /** Empty unless the menu is a ladder. */
  ladderMicros: Micros[];
  listPriceMicros: Micros | null;
}

export interface Purchase {
  purchaseId: string;
  offerToken: string;
  /** The whole order before its discount. */
  basketMicros?: Micros;
  /** The discount really given, if it was less than the terms give. */
  discountMicros?: Micros;
}

export interface Refund {
  refundId: string;
  purchaseId: string;
  /** By default, all that is left of the purchase. */
  amountMicros?: Micros;
}

/** Never send a report again unchanged once it has an outcome. */
export interface Outcome {
  status: "recorded" | "duplicate" | "refused" | "waiting";
  reason: string;
}

/** A failed call, or one failed row of a batch. An argument that cannot be sent is a TypeError. */
export class CallError extends Error {
  /** The name of a gRPC status, such as "UNAVAILABLE". */
  code: string;
  details: string;
}

/** Make one at start-up and share it. Calls take turns over the addresses, and retry. */
export class Client {
  constructor(options?: Options);
  allocate<F>(city: string, customer: Customer<F>): Promise<Offer>;
  /** An offer, or the cause of its refusal, for each of any number of customers. */
  allocateBatch<F>(city: string, customers: readonly Customer<F>[]): Promise<(Offer | CallError)[]>;
  /** Called at start-up, it lets the first offers be packed and gives fallbacks their terms. */
  describeCity(city: string): Promise<City>;
  reportPurchase(purchase: Purchase): Promise<Outcome>;
  /** After an error, send them all again. */
  reportPurchases(purchases: readonly Purchase[]): Promise<Outcome[]>;
  reportRefund(refund: Refund): Promise<Outcome>;
  close(): void;
}

/** What a coupon's terms take off a basket, as the controller will work it out. */
export function discountMicros(terms: Coupon | null, basketMicros: Micros): Micros;
