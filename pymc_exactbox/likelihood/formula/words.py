"""What people and spreadsheets write in cells, in several languages, and in lower case.

These lists only add to the checks, which go by shape and arithmetic first.
"""

# ruff: noqa: RUF001, SIM905

# Without spaces, brackets or a last dot.
MISSING_MARKS = set(
    """na n/a n.a nan nat null n.d n/d k.a s/d s.d s/i n.v.t n.b n.c n/c n.r n/r n/k b.d н/д н.д #nv
    \\n n.v s.o #n/an/a #na #nd #puuttuu #saknas #hiányzik #yok #není_k_dispozici
    idem ditto dito 同上""".split()
)
# These may be a level of a predictor, but they are not one group.
MISSING_WORDS = set(
    """none nil missing unknown unk blank empty undefined unspecified unassigned tbd nodata error
    notavailable notapplicable notrecorded notknown notgiven notspecified notstated notreported
    notcollected notdetermined notassigned notfound noanswer novalue tbc tba keine nichtbekannt
    unbekannt fehlt fehlend leer keineangabe ohneangabe inconnu inconnue manquant vide nonrenseigné
    desconocido desconocida sindatos sindato enblanco vacío desconhecido semdados vazio ignorado
    sconosciuto mancante vuoto onbekend leeg okänd saknas ukjent ukendt tuntematon nieznany brak
    brakdanych neznámý ismeretlen bilinmiyor неизвестно нетданных пусто невідомо άγνωστο
    不明 不详 未知 缺失 欠損 欠測 空白 无 なし 미상 모름 없음 غيرمعروف -99 -999 -9999""".split()
)
SUMMARIES = set(
    """total totals totale totali totaux totalt subtotal
    sum sums mean means average avg median overall all summe gesamt insgesamt gesamtsumme
    zwischensumme ergebnis gesamtergebnis mittelwert durchschnitt somme moyenne ensemble suma summa
    soma somma promedio media média totaal gemiddelde razem ogółem celkem összesen yhteensä toplam
    ialt итог итого всего сумма среднее разом σύνολο المجموع σ ∑
    合计 合計 总计 總計 総計 小计 小計 計 平均 합계 총계 소계 평균""".split()
)
# How the names of the months start.
MONTHS = """jan gen ene jän feb fev fév mar mär maa mrt apr abr avr may mai mei maj mag jun jui giu
    jul lug aug ago aoû aou sep set oct okt ott out nov dec dez déc dic des sty lut kwi cze lip sie
    wrz paź lis gru oca şub nis haz tem ağu eyl eki kas ara янв фев мар апр май мая июн июл авг
    сен окт ноя дек""".split()
